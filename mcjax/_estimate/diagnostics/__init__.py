"""How far to trust an estimate, judged from its record alone: error bars, misfit and faults."""
