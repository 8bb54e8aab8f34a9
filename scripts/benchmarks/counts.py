"""Kullback-Leibler NMF beside scikit-learn's multiplicative updates, in one run.

Both use their defaults. "To theirs" is the quickest whole fit of ours that ends at their divergence
or lower, found by bisecting `max_time`.
"""

import argparse
import math
import warnings

import sklearn.decomposition

from scripts import suite
from scripts.benchmarks import peers
from scripts.benchmarks.speed import closest, time_to
from spring_dist import NMF

KL = {"beta_loss": "kullback-leibler", "random_state": 0}


def timed(model, A):
    return suite.timed(suite.fitted, A, model, A, measure=suite.divergence)


def seconds_to(target, A, rank, cap):
    def run(seconds):
        return suite.fitted(NMF(rank, max_time=seconds, tol=0, **KL), A)

    return time_to(suite.budget_curve(run, A, target, cap / 128, cap, suite.divergence), target)


def compare(name, with_peers):
    A, rank = suite.counts(name), suite.COUNT_RANKS[name]
    NMF(rank, max_iter=1, **KL).fit(A[:2000])  # To compile.
    theirs, model = sklearn.decomposition.NMF(rank, solver="mu", **KL), NMF(rank, **KL)
    (their_time, target), (our_time, ours) = timed(theirs, A), timed(model, A)
    soonest = seconds_to(target, A, rank, their_time)
    row = [name, rank, f"{their_time:.3g} ({theirs.n_iter_})", f"{target:.7g}"]
    row += [f"{our_time:.3g} ({their_time / our_time:.1f}×)", f"{ours / target - 1:+.2%}"]
    row += [f"{soonest:.3g} ({their_time / soonest:.1f}×)"]
    for peer in peers.COUNT_PEERS if with_peers else ():
        cap = max(2.0, 2 * min(soonest, our_time))
        curve = [run for own in peers.curves(peer, name, target, cap) for run in own]
        seconds, (when, best) = time_to(curve, target), closest(curve)
        missed = f"No ({best / target - 1:.1%}, {when:.2g})" if curve else "No run ended"
        row.append(f"{seconds:.3g}" if seconds < math.inf else missed)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=list(suite.COUNT_RANKS))
    parser.add_argument("--peers", action="store_true", help="see peers.py")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    header = ["Set", "Rank", "scikit-learn, s (iterations)", "Its divergence", "Ours, s"]
    header += ["Ours against it", "To theirs, s", *(peers.COUNT_PEERS if options.peers else ())]
    suite.print_table(header, (compare(name, options.peers) for name in options.sets))
    if "pbmc_facs" in options.sets:
        A = suite.counts("pbmc_facs")
        best = suite.divergence(A, *suite.fitted(NMF(6, n_init=10, **KL), A))
        close = suite.divergence(A, *suite.fitted(NMF(6, tol=1e-7, **KL), A.astype(float)))
        print(f"\npbmc_facs: the best of ten {best:,.0f}; one in float64, tol=1e-7 {close:,.1f}")
