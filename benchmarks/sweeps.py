"""`clipax.sweep` against the plain idiom, NumPy, numba and PyTorch, on JAX's default device.

python benchmarks/sweeps.py [--parts paper peers shapes] [--repeats 3]
"""

import argparse
import dataclasses

import numpy as np
from cases import OTHERS, PAPER
from common import alternate, describe_machine, header, row


def compare(case, rivals, repeats):
    found = alternate({"clipax": case.with_clipax(), **rivals}, repeats)
    first, warm, _ = found["clipax"]
    for name, (_, _, losses) in found.items():
        # At least a tenth of the runs must really have been optimized.
        progress = np.nan_to_num(np.asarray(losses[:, -1] / losses[:, 0]), nan=np.inf)
        assert np.quantile(progress, 0.1, method="lower") < 0.9, f"{name} did not optimize"
    for name in rivals:
        their_first, their_warm, _ = found[name]
        row(
            case.name,
            name,
            f"{warm / case.run_steps * 1e9:,.0f}",
            f"{their_warm / case.run_steps * 1e9:,.0f}",
            f"{their_warm / warm:.2f}",
            case.target if name == "plain idiom" else "",
            f"{max(first - warm, 0):.1f} / {max(their_first - their_warm, 0):.1f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["paper", "peers", "shapes"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    describe_machine(*(("numpy", "numba", "torch") if "peers" in args.parts else ()))
    header("work", "rival", "clipax, ns", "rival, ns", "speed-up", "target", "compile, s")
    if "paper" in args.parts:
        compare(PAPER, {"plain idiom": PAPER.with_plain_idiom()}, args.repeats)
    if "peers" in args.parts:
        import peers

        case = dataclasses.replace(PAPER, name="the paper's grid, 20 epochs", epochs=20)
        makers = {"NumPy": peers.with_numpy, "numba": peers.with_numba, "PyTorch": peers.with_torch}
        compare(case, {name: make(case) for name, make in makers.items()}, args.repeats)
    if "shapes" in args.parts:
        for case in OTHERS:
            compare(case, {"plain idiom": case.with_plain_idiom()}, args.repeats)


if __name__ == "__main__":
    main()
