"""Tables that set predictions beside outcomes or beside other predictions, for models and tariffs.

Start at `experience`. `segments` groups the rows for all of them.
"""
