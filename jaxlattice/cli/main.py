"""The entry point."""

import argparse
import sys
from collections.abc import Sequence

import jax

import jaxlattice as jl
from jaxlattice.io.tables import read_cells


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = argparse.ArgumentParser(prog="jaxlattice")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="fit a model to a row/col/value CSV file")
    fit.add_argument("file")
    fit.add_argument("--value", required=True)
    fit.add_argument("--model", required=True, choices=sorted(set(jl.models.__all__) - {"arma"}))
    study = commands.add_parser("study", help="compare plain and modified Whittle by simulation")
    study.add_argument("--replications", type=int, default=10_000)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        if options.command == "fit":
            x = read_cells(options.file, options.value)
            print(jl.modified_whittle(getattr(jl.models, options.model)(2), x).summary())
        else:
            model = jl.models.symmetric_ma(2)
            both = lambda x: {
                "plain": jl.whittle(model, x),
                "modified": jl.modified_whittle(model, x),
            }
            truth = model(rho=0.05, sigma=1.0)
            print(
                jl.monte_carlo(
                    jax.random.key(0), truth, (19, 19), both, options.replications
                ).summary()
            )
    except (ValueError, OSError) as error:
        print(f"jaxlattice: error: {error}", file=sys.stderr)
        return 1
    return 0
