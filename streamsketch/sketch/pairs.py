"""Making the right kind of pair: with a window, or for all time."""

from streamsketch.sketch.pair import Contents, SketchPair
from streamsketch.sketch.spec import Settings
from streamsketch.sketch.windows.pair import WindowedPair
from streamsketch.sketch.windows.window import Window


def new_pair(settings: Settings) -> SketchPair:
    window = Window.checked(settings)
    return WindowedPair(settings, window) if window else SketchPair(settings)


def restored(contents: Contents) -> SketchPair:
    return (WindowedPair if contents.window else SketchPair).from_contents(contents)
