"""Run a range of seeds, and print the counts by family: python -m trials FIRST END [FAMILY ...]"""

import argparse
import sys
import time
from collections import Counter

from trials import FAMILIES, Outcome, attempt


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m trials")
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("end", type=int, help="one past the last seed")
    parser.add_argument("families", nargs="*", help=f"by default all of {', '.join(FAMILIES)}")
    given = parser.parse_args(arguments)
    if unknown := set(given.families) - set(FAMILIES):
        parser.error(f"there is no family {unknown.pop()}; choose from {', '.join(FAMILIES)}")
    print(f"{'':22}", *(f"{outcome.value:>14}" for outcome in Outcome), f"{'seconds':>8}")
    failed = False
    for name in given.families or FAMILIES:
        counts, notes, start = Counter(), [], time.process_time()
        for seed in range(given.first, given.end):
            try:
                outcome, detail = attempt(name, seed)
            except Exception as error:  # one crash must not end a long search
                notes.append(f"    seed {seed} crashed: {error!r:.300}")
                failed = True
                continue
            counts[outcome] += 1
            if outcome not in (Outcome.RIGHT, Outcome.WARNED):
                notes.append(f"    seed {seed} {outcome.value}: {detail:.300}")
        seconds = time.process_time() - start
        print(f"{name:22}", *(f"{counts[outcome]:14}" for outcome in Outcome), f"{seconds:8.1f}")
        print(*notes, sep="\n", end="\n" if notes else "", flush=True)
        failed |= counts[Outcome.WRONG] > 0
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
