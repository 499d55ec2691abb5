"""The default method on rows that no one process holds: in blocks with halos, which share the coarse scales.

The steps, in order:

- `census` and `division` cut the map into rectangles. A `block` is the rows of one, with a halo of its neighbours'.
- `survey` describes all the rows, and `plain` fits their GLM.
- `planning` fits the `pilot_rows` on the `whole_ladder`, and so settles the variances: the `plan`.
- `rounds` solves the `coarse` scales in one process, by turns with the `fine` ones in every block.
- `finishing` is each block's last solve, and `merging` makes one field of their knots.

`fitting` runs those from the plan on.
"""
