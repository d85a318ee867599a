"""The shift report: where the truck and its salt went, and what is not known.

`summary` hands each record to one tally for each subject. A tally keeps a bounded state and ends as
a few `tables`, in metric units. `formats` and `page` convert and print those.
"""
