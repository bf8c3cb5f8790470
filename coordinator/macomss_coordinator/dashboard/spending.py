"""What a site has spent of its patients' budget, in words."""

from macomss.protocol.wire.from_site import Spending


def budget_left(spending: Spending, epsilon: float) -> str:
    from macomss.statistics.private.accounting import epsilon_of, releases_left  # slow to import

    left = releases_left(spending.spent, spending.budget, epsilon)
    if not left:
        return (
            f"Its earliest patients may have spent their budget of ε = {spending.budget:g}. "
            "New releases leave those out."
        )
    return (
        f"No patient there has spent more than ε = {epsilon_of(spending.spent):.1f} of {spending.budget:g}, "
        f"which leaves at least {left} more release{'s' * (left > 1)}."
    )
