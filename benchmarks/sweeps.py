"""`clipax.sweep` against plain JAX, NumPy, numba and PyTorch, on JAX's default device.

python benchmarks/sweeps.py [--parts paper peers shapes] [--repeats 3] [--only WORD ...]
"""

import argparse
import dataclasses

import numpy as np
from cases import OTHERS, PAPER
from common import alternate, describe_machine, header, row


def compare(case, rivals, repeats):
    found = alternate({"clipax": case.with_clipax(), **rivals}, repeats, ("plain", "tuned"))
    _, warm, _ = found["clipax"]
    for name, (_, _, losses) in found.items():
        # At least a tenth of the runs must really have been optimized.
        progress = np.nan_to_num(np.asarray(losses[:, -1] / losses[:, 0]), nan=np.inf)
        assert np.quantile(progress, 0.1, method="lower") < 0.9, f"{name} did not optimize"
    ratios = (f"{found[name][1] / warm:.2f}" for name in rivals)
    row(case.name, f"{warm / case.run_steps * 1e9:,.0f}", *ratios, case.target)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["paper", "peers", "shapes"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", help="words, of which a row's name must contain one")
    args = parser.parse_args()

    describe_machine(*(("numpy", "numba", "torch") if "peers" in args.parts else ()))
    header("work", "clipax, ns", "over plain JAX", "over tuned JAX", "target")
    for case in [PAPER] * ("paper" in args.parts) + OTHERS * ("shapes" in args.parts):
        if not args.only or any(word in case.name for word in args.only):
            rivals = {"plain": case.with_plain_idiom(), "tuned": case.with_plain_idiom(tuned=True)}
            compare(case, rivals, args.repeats)
    if "peers" in args.parts:
        import peers

        print()
        header("work", "clipax, ns", "over NumPy", "over numba", "over PyTorch", "")
        case = dataclasses.replace(PAPER, name="the paper's grid, 20 epochs", target="", epochs=20)
        makers = {"NumPy": peers.with_numpy, "numba": peers.with_numba, "PyTorch": peers.with_torch}
        compare(case, {name: make(case) for name, make in makers.items()}, args.repeats)


if __name__ == "__main__":
    main()
