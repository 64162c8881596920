"""The paper's study: what is trained, what is measured, and how it is drawn."""
