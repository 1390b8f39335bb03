"""What a run of `torchipf train` says of its own success."""

from collections.abc import Iterator, Mapping

from torch import nn

# The last epoch's share of the whole gain, past which a run has not settled.
_UNSETTLED = 0.05
# A test score is worse if it is so by this share, or for a loss in nats by this amount.
_WORSE = 0.02
# The share of its reach past which a parameter was held back by the learning rate.
_HELD_BACK, _MOST_NAMED = 0.5, 5
_FIT = "or, for a model with few parameters, torchipf fit"


def verdicts(
    losses: Mapping[int, float], scores: Mapping[str, Mapping[str, float]]
) -> Iterator[str]:
    """From the validation losses by epoch, and the test scores "before" and "after"."""
    history = [losses[epoch] for epoch in sorted(losses)]
    if 0 in losses and len(history) > 1 and history[-1] > history[0]:
        kept = (
            "the starting weights" if min(history) == history[0] else "an earlier epoch's weights"
        )
        yield (
            f"training ended worse than it began: the validation loss went from {history[0]:.4g} "
            f"to {history[-1]:.4g}, so {kept} are kept. Try a lower optimizer.lr, a longer "
            f"batches.window, {_FIT}"
        )
    elif len(history) > 2 and _is_unsettled(history):
        yield (
            f"training was still improving: the last epoch took the validation loss from "
            f"{history[-2]:.4g} to {history[-1]:.4g}. Try more trainer.max_epochs, a higher "
            f"optimizer.lr, {_FIT}"
        )
    before, after = scores.get("before", {}), scores.get("after", {})
    worse = [
        f"{name} went from {before[name]:.4g} to {after[name]:.4g}"
        for name, least in (("loss", 1), ("rmse", 0))
        if name in before
        and name in after
        and after[name] - before[name] > _WORSE * max(abs(before[name]), least)
    ]
    if worse:
        yield (
            f"the model is worse on the test data than before training: {', '.join(worse)}. "
            "Freeze what the observations cannot determine, such as the scale or the noise of a "
            "hidden state, or train on more data"
        )


def held_back(start: nn.Module, end: nn.Module, reach: float) -> Iterator[str]:
    """Adam moves a parameter by about the learning rate at most, so a run has a `reach`.

    One that uses most of it was still on its way, even if a falling rate made the loss level off.
    """
    pairs = zip(start.parameters(), end.named_parameters(), strict=True)
    names = [name for old, (name, new) in pairs if ((new - old).abs() > _HELD_BACK * reach).any()]
    if names:
        yield (
            f"training was still improving: {', '.join(names[:_MOST_NAMED])} moved about as far as "
            f"the learning rate allows. Try a higher optimizer.lr, more trainer.max_epochs, {_FIT}"
        )


def _is_unsettled(history: list[float]) -> bool:
    *earlier, last = history
    return min(earlier) - last > max(_UNSETTLED * (history[0] - last), 0)
