"""Workers, the partials that they write, and how a server adds those."""
