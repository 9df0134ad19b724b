"""Subcommands of the log feature."""

import typer

commands = typer.Typer()
