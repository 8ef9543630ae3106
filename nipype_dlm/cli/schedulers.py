"""What each of Nipype's plugins needs, and whether it follows its jobs to the end."""

import shutil
from collections.abc import Mapping
from importlib import import_module

from nipype.pipeline import plugins
from nipype.pipeline.plugins.base import GraphPluginBase

from ..errors import InputError

LOCAL_PLUGINS = ("Linear", "MultiProc", "LegacyMultiProc")
# The command that submits a job, then the one that asks whether it has ended.
_COMMANDS = {
    "Condor": ["condor_qsub", "condor_q"],
    "CondorDAGMan": ["condor_submit_dag"],
    "LSF": ["bsub", "bjobs"],
    "OAR": ["oarsub", "oarstat"],
    "PBS": ["qsub", "qstat"],
    "PBSGraph": ["qsub"],
    "SGE": ["qsub", "qstat"],
    "SGEGraph": ["qsub"],
    "SLURM": ["sbatch", "squeue"],
    "SLURMGraph": ["sbatch"],
}
_MODULES = {"IPython": "ipyparallel", "SomaFlow": "soma.workflow.client"}


def check_plugin(plugin: str, plugin_args: Mapping[str, object]) -> None:
    """Refuse a plugin that cannot run here. Nipype would retry for minutes, or crash."""
    if not hasattr(plugins, f"{plugin}Plugin"):
        raise InputError(f"Nipype has no plugin {plugin!r}. Try Linear, MultiProc or SLURM.")
    if plugin == "Debug":
        raise InputError("--plugin Debug runs no step. Try Linear, MultiProc or SLURM.")
    commands = _COMMANDS.get(plugin, [])
    if plugin == "SGE" and "qstatProgramPath" in plugin_args:
        commands = ["qsub", str(plugin_args["qstatProgramPath"])]
    if missing := [command for command in commands if shutil.which(command) is None]:
        raise InputError(
            f"--plugin {plugin} needs {' and '.join(missing)}, which this machine's PATH lacks. "
            "Run this on the cluster's login node, or use --plugin MultiProc."
        )
    if module := _MODULES.get(plugin):
        try:
            import_module(module)
        except ImportError as error:
            raise InputError(
                f"--plugin {plugin} needs the Python module {module} ({error}). "
                "Install it, or use --plugin MultiProc."
            ) from None


def only_submits(plugin: str) -> bool:
    """Whether a plugin hands over all the jobs at once, and never learns how they end."""
    return issubclass(getattr(plugins, f"{plugin}Plugin"), GraphPluginBase)
