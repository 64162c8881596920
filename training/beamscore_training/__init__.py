"""Simulation, training, export and evaluation. Its public interface is `beamscore-train`."""
