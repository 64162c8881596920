"""Pictures of a result. Only these modules import matplotlib, and only when asked to draw."""
