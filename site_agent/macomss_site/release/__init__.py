"""Everything that can leave a site, and everything that decides whether it may.

- `link` is the only code at a site that talks to the coordinator. Its methods are the whole vocabulary.
- `policy`, `screening` and `history` decide what is offered; `peers` decides with whom.
- In a private study, `private_releases` makes or resends noisy answers, and `budget` charges the patients.
- `offering` and `answering` make a run's releases, and enter each in the `ledger` before it is sent.
- `analysing` and `analysis_payments` do the same for an analysis.
- `participation` follows a run, and turns errors into refusals that quote no cell.
"""
