"""The commands and their flags."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

import jaxlattice as jl
from jaxlattice.cli import commands
from jaxlattice.cli import study as study_command
from jaxlattice.cli.choices import ESTIMATORS
from jaxlattice.cli.repeats import Repeat
from jaxlattice.io.layouts import LAYOUTS
from jaxlattice.io.writer import SUFFIXES
from jaxlattice.labels.axis_terms import CALENDAR_PARTS

_MODEL = (
    "a catalogue name, perhaps with arguments, or file.py:name; join terms with +. Lengths are in "
    f"cells. The catalogue: {', '.join(jl.models.__all__)}"
)
_USUAL_MODEL = (
    "exponential, times an AR(1) in time for a cube, or separable_ar for a trial with a factor; "
    "with a nugget if the data show one"
)
_EXAMPLES = {
    "fit": """
  jaxlattice fit wheat.csv --value grain --model sar
  jaxlattice fit wheat.csv --value grain --model 'arma(ar=[(1,0),(0,1)])' --json
  jaxlattice fit dem.tif --model 'matern(anisotropy="rotated")' --trend linear --plot fit.png
  jaxlattice fit trial.csv --value yield --factor variety --output means.csv --plot trial.png
  jaxlattice fit trial.csv --value yield --factor rep --random variety rep:block --check Apache
  jaxlattice fit sales.csv --model 'arma(ar=[1])' --factor month
  jaxlattice fit rain.nc --value pr --model 'separable(arma(ar=[1]), exponential)'
  jaxlattice fit waves.txt --model mine.py:swell""",
    "spectrum": """
  jaxlattice spectrum sunspots.csv --plot spectrum.png
  jaxlattice spectrum wheat.csv --value grain --method periodogram --half-width 3 --json""",
    "fill": """
  jaxlattice fill cotton.csv --output filled.csv
  jaxlattice fill scene.tif --covariate 2 dem.tif --output filled.tif --plot filled.png
  jaxlattice fill rain.nc --value pr --where inner --transform sqrt --output filled.nc
  jaxlattice fill series.csv --max-gap 24 --output filled.csv
  jaxlattice fill rain.nc --value pr --slice time=1999-07 lat=33.5:36.0 --output july.nc
  jaxlattice fill sentinel.tif --scheduler tcp://127.0.0.1:8786 --output filled.zarr""",
    "study": """
  jaxlattice study
  jaxlattice study --model sar --truth rho=0.2,0.1 sigma=1 --shape 30 20 --plot study.png
  jaxlattice study --truth rho=0 sigma=1 --truth rho=0.1 --shape 11 11 --shape 19 19 -o table.tex
  jaxlattice study --replications 1000000 --checkpoint saved --json""",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxlattice: error: {message} (see {self.prog} --help)\n")


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, with the command's function as `run`."""
    parser = _Parser(prog="jaxlattice", description=jl.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=jl.__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)

    def command(run: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(
            run.__name__,
            help=run.__doc__,
            description=run.__doc__,
            epilog=f"examples:{_EXAMPLES[run.__name__]}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(run=run)
        sub.add_argument(
            "--plot", type=Path, metavar="FILE", help="save a picture (.png, .pdf, .svg)"
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        if run is not study_command.study:
            _add_reading(sub, takes_several=run is commands.fill)
        return sub

    fit, spectrum, fill, study = map(
        command, (commands.fit, commands.spectrum, commands.fill, study_command.study)
    )
    for sub, default in (fit, _USUAL_MODEL), (fill, "several, weighted by cross-validation"):
        sub.add_argument("--model", help=f"{_MODEL}. Default: {default}")
        sub.add_argument(
            "--estimator", choices=ESTIMATORS, help="default: fit, unless the density vanishes"
        )
        sub.add_argument(
            "--fix", nargs="+", default=[], metavar="NAME=VALUE", help="hold parameters"
        )
    fill.add_argument(
        "--output", "-o", type=Path, required=True, metavar="FILE", help=", ".join(SUFFIXES)
    )
    fill.add_argument(
        "--where",
        metavar="WHICH",
        help="fill only the gaps that reach no edge (inner), or those where a mask is not zero: "
        "another column, band or variable, or FILE, or FILE:NAME",
    )
    fill.add_argument(
        "--max-gap", type=int, metavar="CELLS", help="fill only holes of at most so many cells"
    )
    fill.add_argument(
        "--transform", choices=("log", "sqrt"), help="fill on this scale, so no value is negative"
    )
    fit.add_argument(
        "--output",
        "-o",
        type=Path,
        metavar="FILE",
        help="save the coefficients, means, contrasts, variances and BLUPs (.csv, .tsv)",
    )
    fit.add_argument(
        "--random",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="factors with random effects, named as for --factor; rep:block is blocks within reps",
    )
    fit.add_argument(
        "--check", metavar="LEVEL", help="rank the factor that has this level, and compare with it"
    )
    spectrum.add_argument("--method", choices=("ar", "periodogram"), default="ar")
    spectrum.add_argument("--order", type=int, help="of the autoregression; default: from the data")
    spectrum.add_argument(
        "--half-width", type=int, help="of the periodogram's window; default: from the data"
    )
    study.add_argument("--model", default="symmetric_ma", help=_MODEL)
    study.add_argument(
        "--truth",
        nargs="+",
        action=Repeat,
        metavar="NAME=VALUE",
        help="default: rho=0.05 sigma=1. Repeat it for several; each takes what it leaves out from "
        "the first",
    )
    study.add_argument(
        "--shape",
        type=int,
        nargs="+",
        default=[19, 19],
        action=Repeat,
        metavar="SIDE",
        help="default: 19 19. Repeat it for several",
    )
    study.add_argument(
        "--estimator", choices=ESTIMATORS, nargs="+", default=["whittle", "modified_whittle"]
    )
    study.add_argument(
        "--innovations",
        choices=("gaussian", "uniform", "chi2", "t"),
        default="gaussian",
        action=Repeat,
        help="default: gaussian. Repeat it for several",
    )
    study.add_argument(
        "--output", "-o", type=Path, metavar="FILE", help="save the table (.tex, .csv, .tsv)"
    )
    study.add_argument("--replications", type=int, default=10_000)
    study.add_argument("--seed", type=int, default=0)
    study.add_argument(
        "--checkpoint", type=Path, metavar="FOLDER", help="save as it goes, and resume"
    )
    return parser.parse_args(argv)


def _add_reading(sub: argparse.ArgumentParser, takes_several: bool) -> None:
    sub.add_argument(
        "file", type=Path, help="a table, .npy, .npz, NetCDF, Zarr, GeoTIFF or ESRI ASCII"
    )
    sub.add_argument(
        "--trend", choices=("constant", "none", "linear", "quadratic"), default="constant"
    )
    for flag, kind in ("--covariate", "numbers"), ("--factor", "labels"):
        sub.add_argument(
            flag,
            nargs="+",
            action="extend",
            default=[],
            metavar="NAME",
            help=f"{kind} in the trend: another column, band or variable, an axis, a part of the "
            f"dates ({', '.join(CALENDAR_PARTS)}), or FILE, or FILE:NAME",
        )
    sub.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="the Dask scheduler whose workers read the file and do the work; by default a large "
        "file goes tile by tile through this machine's threads",
    )
    group = sub.add_argument_group("reading the file")
    several = ". Repeat it to fill several together; by default, all bands of a GeoTIFF"
    group.add_argument(
        "--value",
        action=Repeat if takes_several else "store",
        help="the column, array, variable or band" + (several if takes_several else ""),
    )
    group.add_argument(
        "--axes", type=_words, metavar="A,B", help="the columns of coordinates, in axis order"
    )
    group.add_argument("--layout", choices=LAYOUTS)
    group.add_argument(
        "--missing", type=_words, metavar="A,B", help="codes for a missing value: --missing=-9999"
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK")
    group.add_argument("--encoding")
    group.add_argument("--sheet")
    group.add_argument(
        "--business-days", action="store_true", help="take Monday to Friday as consecutive cells"
    )
    group.add_argument(
        "--slice",
        nargs="+",
        action="extend",
        default=[],
        metavar="AXIS=WHICH",
        help="read only an index from 0 (time=6), a coordinate (level=500.0, time=1999-07, site=A) "
        "or a range of either (lat=33.5:36.0)",
    )
