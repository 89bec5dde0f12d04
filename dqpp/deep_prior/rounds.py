"""The ``_target_`` of ``method=dqpp`` and ``method=dqpp_paper``, whose keys can name either kind of network."""

from dataclasses import dataclass, fields

from dqpp.deep_prior.extended import ExtendedDqpp
from dqpp.deep_prior.inpainting import Prior
from dqpp.deep_prior.pretrained import CorrectedFit, Pretrained
from dqpp.errors import InputError
from dqpp.separator import Estimate, Problem, Progress
from dqpp.validation import notices


@dataclass(frozen=True, kw_only=True)
class DeepPrior(ExtendedDqpp):
    """With ``pretrained`` it is a `CorrectedFit`, and without it an `ExtendedDqpp`."""

    pretrained: Pretrained | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pretrained is not None and (self.start is None or not isinstance(self.pretrained, Pretrained)):
            raise InputError("method.pretrained needs its _target_ and a method.start. Or set method.pretrained=null.")

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        if self.pretrained is None or self.inpainting != "network":
            return super().__call__(problem, progress)
        # A config may ask for an untrained network by these keys alone, and they must not be ignored.
        if self.cells != "complex" or self.network != Prior():
            notices.warn(
                "method.network and method.cells describe an untrained network, so that is fitted in place of the "
                "pre-trained one. Add method.pretrained=null to say so."
            )
            return super().__call__(problem, progress)
        return CorrectedFit(**{key.name: getattr(self, key.name) for key in fields(CorrectedFit)})(problem, progress)
