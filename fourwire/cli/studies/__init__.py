"""The subcommands of `fourwire study`."""
