"""The subcommands of `beamscore-train`."""
