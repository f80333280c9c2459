"""The vector type that the kernels are written in, and what each CPU makes of it.

Only this folder emits LLVM or names an instruction.
"""
