r"""Patches among barriers. Start at `split`.

Barriers cut a patch's ball into *faces*, and the patch is replaced by one *part* for each face.

         .----|----.                   .---------.
       /   o  |  x   \               /   o     o   \
      |  o    |    x  |             |  o   tip   o  |
      |    o  |  x    |             |    o  |  o    |
       \  o   |   x  /               \  o   |   o  /
         `----|----'                   `----|----'
              |                             |
     Two faces, and so two parts:    One face, on both sides of the barrier:
     one fits o, the other x.        smaller balls replace this one.

A part has its ball's weight within its face, and none beyond. So the surface can jump at a barrier and
nowhere else. A ball that no barrier crosses can be a part too, with the whole ball in place of a face.

1. `split` picks the patches that a barrier may affect, and in the end puts their parts in their place.
2. `cut` finds the faces, and the targets in each. It subdivides balls such as the one on the right.
3. `members` chooses the points that each part is fitted to: those in its face, and those beyond its ball that
   can be seen from its *viewpoint*, which is a position inside the face.
4. `flood` looks round corners for more points, if a part still has too few.

Each step works on all patches at once, with ragged `Lists`, and is given one `context.CoverContext`.
"""
