from fourwire.cli import main


def run_command(*arguments):
    """The exit status of `fourwire`, given paths and numbers as they are."""
    return main([str(argument) for argument in arguments])
