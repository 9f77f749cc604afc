"""Compile the CNN's CPU kernel. It is optional: without a C compiler, torch does its work."""

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "coughnet.models.networks._kernel",
            sources=["coughnet/models/networks/kernel.c"],
            depends=["coughnet/models/networks/stages.h"],
            extra_compile_args=["-O3", "-ffp-contract=fast", "-fno-wrapv"],
            optional=True,
        )
    ]
)
