"""How far each density may be from the truth, judged from the record alone."""
