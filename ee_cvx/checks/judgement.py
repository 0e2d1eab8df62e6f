"""What every tool learns of someone's allocation."""

from typing import TYPE_CHECKING, NamedTuple

from ..proof.audit import Audit, VariantAudit
from ..proof.certificate import Certificate
from ..proof.verdict import Verdict

if TYPE_CHECKING:  # cvxpy is loaded only where it is needed
    from ..convex.additions.evaluate import Snapshot


class Judgement(NamedTuple):
    """The verifier's verdict on an allocation."""

    certificate: Certificate
    verdict: Verdict
    objective: float  # in the user's own sign
    snapshot: "Snapshot | None" = None  # for a variant

    @property
    def audit(self) -> Audit | VariantAudit:
        assert self.verdict.audit is not None
        return self.verdict.audit
