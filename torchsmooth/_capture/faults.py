"""Turn what went wrong inside a user's function into advice."""

from collections.abc import Sequence

from torch import Tensor

# The checks raise these as the text of a RuntimeError, which `explain` then treats as torch's own.
DRAWS = "it draws random numbers"
DIFFERENTIATES = "it calls autograd"
REMEMBERS = "it keeps what it was given"
DRIFTS = "it is not repeatable"
ONLY_ONCE = "its backward pass cannot be differentiated"
OVERWRITES = "it writes into its arguments"

# Words in an error's text, and what the function is doing. The first match counts.
_FAULTS = {
    (DIFFERENTIATES, "requires_grad_", "does not require grad"): (
        "calls torch.autograd.grad, backward or requires_grad_. Write torch.func.grad(energy)(x), "
        "or torch.func.jacrev for a Jacobian."
    ),
    (OVERWRITES,): "writes into its arguments. Build the result with torch.stack or torch.cat.",
    (DRIFTS,): (
        "gives another result each time. Keep what changes in a module's buffer, and noise in the "
        "model's covariances."
    ),
    ("saved tensor hooks", "_NoopSaveInputs"): (
        "uses checkpoint or saved-tensor hooks. Call the module directly; the solve keeps no "
        "activations of its iterations, and with a recent torch may itself be checkpointed."
    ),
    ("setup_context", "does not have vmap support", "once_differentiable", ONLY_ONCE): (
        "has a custom autograd.Function that torch.func cannot differentiate twice. Give it a "
        "setup_context method, generate_vmap_rule = True and a backward of plain torch calls on "
        "its inputs and outputs, without once_differentiable."
    ),
    ("data-dependent control flow",): (
        "branches in Python on a tensor's value. Write torch.where(condition, a, b) for the `if`."
    ),
    (".item()",): (
        "turns a tensor into a Python number, by .item(), float(), math.* or torch.tensor([...]). "
        "Use torch functions, and build vectors with torch.stack."
    ),
    ("data pointer", "numpy", "doesn't have storage"): (
        "calls NumPy or .tolist() on a tensor. Use torch functions (torch.sin for np.sin), turn "
        "arrays into tensors, and build vectors with torch.stack."
    ),
    ("random",): (
        "draws random numbers, as dropout does in training mode. Call .eval() on that module; "
        "noise belongs in the model's covariances."
    ),
    (REMEMBERS, "when training", "Batch norm", "expected 2D or 3D input"): (
        "changes its own state by what it is given, as batch norm does in training mode. Call "
        ".eval() on that module, and give it x[None]; or use LayerNorm. A memory belongs in the "
        "state."
    ),
    ("TorchScript interpreter",): (
        "fails inside TorchScript, whose tensors cannot be cast to the dtype of y. Give it that "
        "dtype, or pass the module from before torch.jit.script."
    ),
    ("inplace arithmetic",): (
        "writes into a fresh tensor or a buffer. Build the result with torch.stack or torch.cat."
    ),
}


def explain(name: str, error: Exception, arguments: Sequence[Tensor]) -> Exception:
    """The error to raise when the model's part `name` has raised `error` on these arguments."""
    text = str(error).strip()
    for signs, fault in _FAULTS.items():
        if any(sign in text for sign in signs):
            return ValueError(
                f"{name}: expected a function that torch.func can transform, got one that {fault}"
            )
    shapes = " and ".join(str(tuple(x.shape)) for x in arguments)
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(
        f"{name}: expected a function of one step, but on shape {shapes} it raised "
        f"{type(error).__name__}: {text}"
    )
