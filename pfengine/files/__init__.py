"""Saving, recording and opening run files, and exporting a run as a table or a script."""

from pfengine.files.opening import open_run
from pfengine.files.playback import Recording
from pfengine.files.recorder import Recorder
from pfengine.files.saving import save_run
from pfengine.files.snippets import snippet
from pfengine.files.table import step_table, table_csv

__all__ = ["Recorder", "Recording", "open_run", "save_run", "snippet", "step_table", "table_csv"]
