"""Optimising each kernel once, as a whole.

Left to itself, Numba optimises every function and makes machine code of it, and does both again
for each caller, all the way up. Here a part is only translated to LLVM's instructions. That more
than halves the time to compile. Should Numba rename one of these hooks, only that time is lost.
"""

from typing import Any

from llvmlite import binding as llvm
from llvmlite import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_FROM_PYTHON = "_ZN7cpython"  # Begins the name of the long, cold function that unpacks arguments.


class _PartLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_specific(self) -> None:
        """Keep the instructions for the callers, and leave nothing to make machine code of."""
        self._finalized = True
        self._shared_module = self._get_module_for_linking().clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_specific()


class _KernelLibrary(JITCodeLibrary):
    def add_ir_module(self, module: ir.Module) -> None:
        """Tell LLVM not to optimise the function that unpacks Python's arguments.

        This must precede parsing: on a parsed function, llvmlite before 0.48 puts the attributes
        on the return value, and LLVM rejects the module.
        """
        for function in module.functions:
            if function.name.startswith(_FROM_PYTHON):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        pass

    def _optimize_final_module(self) -> None:
        """Make the parts private to the kernel, so that those which are inlined disappear."""
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = "internal"
        # The kernels are vectorised and unrolled by hand. LLVM's own efforts only take time.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _CompilerWithLibrary(Compiler):
    library: type[JITCodeLibrary]

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class PartCompiler(_CompilerWithLibrary):
    library = _PartLibrary


class KernelCompiler(_CompilerWithLibrary):
    library = _KernelLibrary
