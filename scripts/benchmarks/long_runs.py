"""How far each default fit is above the same fit with `tol=1e-7`. It prints a Markdown table."""

import argparse
import warnings

from scripts import suite
from scripts.benchmarks import cases


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="see cases.py")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    def fit(case, **keywords):
        model, A = cases.model_and_data(case, random_state=options.seed, **keywords)
        return model.fit(A)

    def rows():
        for case in options.cases or cases.cases():
            default, long = fit(case), fit(case, tol=1e-7)
            excess = f"{default.objective_ / long.objective_ - 1:+.2%}"
            yield case, default.status_, default.n_iter_, long.n_iter_, excess

    suite.print_table(("Case", "Status", "Epochs", "Of the long run", "Objective"), rows())


if __name__ == "__main__":
    main()
