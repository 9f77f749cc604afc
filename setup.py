"""Compile the CNN's CPU kernel. It is optional: without a C compiler, torch does its work."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "coughnet.models.fused._kernel",
            sources=["coughnet/models/fused/kernel.c"],
            depends=["coughnet/models/fused/stages.h"],
            extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-wrapv"],
            optional=True,
        )
    ]
)
