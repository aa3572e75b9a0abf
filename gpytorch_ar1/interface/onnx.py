"""Writing a predictor as an ONNX file, in float64 throughout."""

import json
import os
from collections.abc import Callable
from typing import Any

import torch

from gpytorch_ar1.data.schema import Schema
from gpytorch_ar1.interface.file_format import replacing
from gpytorch_ar1.interface.predictor import Predictor
from gpytorch_ar1.kernels.stationary import Stationary

_OPSET = 18


def write_onnx(path: str | os.PathLike[str], predictor: Predictor, schema: Schema) -> None:
    """With the input ``x``, the outputs ``mean`` and ``stddev``, and the names as JSON in the metadata."""
    _refuse_custom_parts(predictor, schema)
    try:
        import onnxscript.optimizer
        from onnx_ir.passes.common import ClearMetadataAndDocStringPass
    except ImportError as error:
        raise ImportError("export needs ONNX. Install it with: pip install 'gpytorch_ar1[onnx]'") from error

    with replacing(path) as file:
        predictor = predictor.by_products().cpu().eval()
        program = torch.onnx.export(
            predictor,
            # Sizes of 0 and 1 would be taken for fixed.
            (predictor.posteriors[0].box.centre[: predictor.num_inputs].repeat(2, 1),),
            input_names=["x"],
            output_names=["mean", "stddev"],
            dynamic_shapes=({0: "n"},),
            opset_version=_OPSET,
            custom_translation_table=_exact_translations(),
            # The optimiser takes a constant that is nearly 0 or 1 for that number.
            optimize=False,
            verbose=False,
        )
        assert program is not None
        onnxscript.optimizer.fold_constants(program.model)
        onnxscript.optimizer.remove_unused_nodes(program.model)
        # Each node would carry a stack trace, with the paths of this machine.
        ClearMetadataAndDocStringPass()(program.model)
        program.model.metadata_props.update(_metadata(predictor, schema))
        file.write(program.model_proto.SerializeToString())


def _refuse_custom_parts(predictor: Predictor, schema: Schema) -> None:
    for name, level in zip(schema.names.levels, predictor.posteriors[0].levels, strict=True):
        prior = level.prior
        is_custom = {
            "kernel": not isinstance(prior.kernel.stationary, Stationary),
            "trend": callable(prior.trend.form),
            "scale": callable(prior.scale.form),
        }
        for part in filter(is_custom.get, is_custom):
            raise ValueError(
                f"Level {name} has a custom {part}, which cannot be written as ONNX. Fit it with a named {part}, or "
                "use model.predictor() in Python."
            )


def _metadata(predictor: Predictor, schema: Schema) -> dict[str, str]:
    names = schema.names
    entries = {
        "inputs": names.inputs,
        "outputs": names.outputs,
        "level": names.levels[predictor.level],
        "categories": {names.inputs[index]: dict(known.codes) for index, known in schema.categories.items()},
    }
    return {key: json.dumps(value) for key, value in entries.items()}


def _exact_translations() -> dict[Callable[..., Any], Callable[..., Any]]:
    """Torch's own round the numbers in these operations to float32, and write ``log1p(x)`` as ``log(1 + x)``.

    A kernel matrix is so ill conditioned that either would show in the predictions.
    """
    from onnx_ir import DataType, tensor
    from onnxscript import opset18 as op

    def exact(number: Any) -> Any:
        if not isinstance(number, int | float):
            return number
        return op.Constant(value=tensor(number, DataType.DOUBLE))  # type: ignore[arg-type]

    def scalar(number: Any, dtype: int = DataType.DOUBLE, **_: Any) -> Any:
        return op.Cast(exact(number), to=dtype)

    def addcmul(self: Any, first: Any, second: Any, value: float = 1.0) -> Any:
        return add(self, op.Mul(first, second), value)

    def add(self: Any, other: Any, alpha: float = 1.0) -> Any:
        return op.Add(self, other if alpha == 1 else op.Mul(other, exact(alpha)))

    def sub(self: Any, other: Any, alpha: float = 1.0) -> Any:
        return op.Sub(self, other if alpha == 1 else op.Mul(other, exact(alpha)))

    def clamp(self: Any, low: float | None = None, high: float | None = None) -> Any:
        raised = self if low is None else op.Max(self, exact(low))
        return raised if high is None else op.Min(raised, exact(high))

    def clamp_max(self: Any, high: float) -> Any:
        return clamp(self, None, high)

    def log1p(self: Any) -> Any:
        # The ratio undoes the rounding of the sum (Goldberg, 1991).
        total = op.Add(self, exact(1))
        corrected = op.Mul(op.Log(total), op.Div(self, op.Sub(total, exact(1))))
        return op.Where(op.Equal(total, exact(1)), self, corrected)

    aten = torch.ops.aten
    return {
        aten.add.Tensor: add,
        aten.sub.Tensor: sub,
        aten.addcmul.default: addcmul,
        aten.scalar_tensor.default: scalar,
        **dict.fromkeys([aten.clamp.default, aten.clamp.Tensor, aten.hardtanh.default], clamp),
        **dict.fromkeys([aten.clamp_min.default, aten.clamp_min.Tensor], clamp),
        **dict.fromkeys([aten.clamp_max.default, aten.clamp_max.Tensor], clamp_max),
        aten.log1p.default: log1p,
    }
