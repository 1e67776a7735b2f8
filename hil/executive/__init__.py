"""The modes, the sequencer, the kinds of step, and the tick. It has no clock and opens nothing."""
