"""The settings that say which moves are made. None of them changes the target."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import pydantic
from pydantic import BeforeValidator, Field

from msms_jax.errors import InputError
from msms_jax.moves.registry import REGISTRY, SETTINGS, flag
from msms_jax.problem.strict import Share, Strict
from msms_jax.problem.target import one_or_many


class OwnProposal(Strict):
    propose: Callable[[Any, Any], Any]
    share: float = Field(gt=0, le=1)
    name: str | None = Field(None, pattern=r"^[A-Za-z_][A-Za-z0-9_]{0,63}$")


_share_fields: dict[str, Any] = {
    key: (
        Share | None,
        Field(None, description=f"The share of steps that {REGISTRY[name].does}. Default: by the target."),
    )
    for name, key in SETTINGS.items()
}
Shares: Any = pydantic.create_model("Shares", __base__=Strict, **_share_fields)


class Moves(Shares):
    moves: Annotated[list[OwnProposal], BeforeValidator(one_or_many)] = Field(
        [], description="Python only: proposals of your own, each a dict of propose, share and perhaps a name."
    )
    redraw_links: bool = Field(
        True, description="With a number of --links, draw them afresh now and then. The paper does not."
    )
    even_work: bool = Field(
        False, description="Give all detours one length, so that on a GPU no swap waits for the longest."
    )

    @property
    def own_moves(self) -> dict[str, OwnProposal]:
        """By the names under which their outcomes are stored."""
        return {move.name or f"own_{number}": move for number, move in enumerate(self.moves, 1)}

    @property
    def stated_shares(self) -> dict[str, float]:
        shares = {name: share for name, key in SETTINGS.items() if (share := getattr(self, key)) is not None}
        return shares | {name: move.share for name, move in self.own_moves.items()}

    @pydantic.model_validator(mode="after")
    def _shares_fit(self) -> Self:
        if len(self.own_moves.keys() - REGISTRY.keys()) < len(self.moves):
            raise InputError(f"Each of `moves` needs a name of its own, other than {', '.join(REGISTRY)}.")
        if sum(self.stated_shares.values()) > 1 + 1e-9:
            given = (flag(name) if name in SETTINGS else name for name, share in self.stated_shares.items() if share)
            raise InputError(f"{', '.join(given)} are shares of the steps. Lower their sum to 1.")
        return self
