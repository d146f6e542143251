# mypy: disable-error-code="untyped-decorator, misc"
"""Lets compiled code call a plain function, at less cost than Numba's own `register_jitable`.

Numba optimises each such function, with all that it calls, and makes machine code of it that never runs.
It does so again for each width of integer. A piece is translated once, and optimised in its entry point.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import codegen, compiler, compiler_machinery
from numba.core import typed_passes as typed
from numba.core import untyped_passes as untyped
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


class _Piece(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Translator(compiler.CompilerBase):
    """Without Numba's passes for closures, generators and whole arrays, of which a piece has none."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler_machinery.PassManager("piece")
        for each in (
            *(untyped.TranslateByteCode, untyped.FixupArgs, untyped.IRProcessing, untyped.GenericRewrites),
            *(untyped.DeadBranchPrune, untyped.ReconstructSSA),
            *(typed.NopythonTypeInference, typed.PreLowerStripPhis, typed.IRLegalization),
            *(typed.AnnotateTypes, typed.NativeLowering, typed.NoPythonBackend),
        ):
            pipeline.add_pass(each)
        pipeline.finalize()
        return [pipeline]


def _widened(kind: Any) -> Any:
    """As Numba's arithmetic would widen it anyway."""
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) and kind.signed else kind


def register_piece(function: Callable[..., Any], is_inlined: bool) -> None:
    @functools.cache
    def translated(arguments: tuple[Any, ...]) -> Any:
        flags, target = compiler.Flags(), cpu_target.target_context
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        # Without Numba's runtime there is no reference counting. Nothing here allocates or divides by zero.
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", is_inlined
        piece = _Piece(target.codegen(), function.__name__)
        translator = _Translator(cpu_target.typing_context, target, piece, arguments, None, flags, {})
        return translator.compile_extra(function)

    @infer_global(function)
    class Call(AbstractTemplate):
        def generic(self, arguments: tuple[Any, ...], _keywords: object) -> Any:
            return translated(tuple(map(_widened, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)
