"""The ``xinv`` command."""

import click

from xinv._cli.common import EXIT_CODES, Commands
from xinv._cli.demo import demo
from xinv._cli.doctor import doctor
from xinv._cli.invert import invert
from xinv._cli.matrices import info, svd
from xinv._cli.solve import solve


@click.group(cls=Commands, epilog=EXIT_CODES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="xinv-solvers", prog_name="xinv")
def main() -> None:
    """Fast, verified solvers for large linear inverse problems."""


main.add_command(invert)
main.add_command(solve)
main.add_command(svd)
main.add_command(info)
main.add_command(demo)
main.add_command(doctor)
