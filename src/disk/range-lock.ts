interface Claim {
  start: number;
  end: number;
  exclusive: boolean;
  /** How many earlier claims are still in its way. */
  blockers: number;
  wake?: () => void;
}

function conflict(a: Claim, b: Claim): boolean {
  return (a.exclusive || b.exclusive) && a.start < b.end && b.start < a.end;
}

/** Shared and exclusive locks on ranges, granted in the order asked. A list does, since few are held at once. */
export class RangeLock {
  readonly #claims: Claim[] = [];

  /** Whether a shared lock on the range would be granted at once. */
  isShareable(start: number, end: number): boolean {
    return !this.#claims.some((claim) => claim.exclusive && claim.start < end && start < claim.end);
  }

  async with<T>(start: number, end: number, exclusive: boolean, work: () => Promise<T>): Promise<T> {
    const claims = this.#claims;
    const claim: Claim = { start, end, exclusive, blockers: 0, wake: undefined };
    for (const earlier of claims) if (conflict(earlier, claim)) claim.blockers++;
    claims.push(claim);
    if (claim.blockers > 0) await new Promise<void>((resolve) => (claim.wake = resolve));
    try {
      return await work();
    } finally {
      for (let index = claims.indexOf(claim) + 1; index < claims.length; index++) {
        const later = (claims[index - 1] = claims[index]!);
        if (conflict(claim, later) && --later.blockers === 0) later.wake!();
      }
      claims.pop();
    }
  }
}
