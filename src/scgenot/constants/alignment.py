"""The tuned numbers of the alignment of slides."""

#: With fewer spots, a slide has too few places that differ for a pose to be told from chance.
MIN_SPOTS = 30
#: Half of the genes are held out, and each half needs a few.
MIN_SHARED_GENES = 6
#: The principal components of each half of the genes.
N_COMPONENTS = 20
#: Of those, the combinations with most spatial pattern are kept. Later ones are noise, and cost time.
N_CHANNELS = 10

#: The neighbours that give the density around a spot: on a square grid, one whole ring.
DENSITY_NEIGHBOURS = 8
#: Tissue reaches this many pitches from a spot. On a square grid no point is farther than 0.71.
TISSUE_REACH = 0.85
#: A point has a counterpart within this many pitches of a spot. Among cells at random places, 98% of points do.
COUNTERPART_REACH = 1.1
#: An image's blur is this share of its resolution. At the finest, it then averages about seven spots.
BLUR = 0.7
#: With this many pixels for each step of resolution, linear interpolation is nearly exact.
PIXELS_PER_STEP = 2
#: An image has at most this many pixels along a side, however far apart the pieces of a slide lie.
MAX_PIXELS = 400
#: The search sees a slide as about this many patches: enough for its anatomy, and few enough to try every pose.
COARSE_PATCHES = 200
#: The last refinement sees at most this many, which bounds its time.
FINE_PATCHES = 1200

#: Steps of 15 degrees move a slide's edge by about one coarse patch either way.
N_ANGLES = 24
#: The scales that are tried, against the one that makes the two areas equal. A slide may lack three quarters.
SCALE_FACTORS = (0.5, 0.6, 0.71, 0.84, 1.0, 1.19, 1.41, 1.68, 2.0)
#: Equal units and equal spacing are tried too, up to this factor from equal areas. Beyond it a slide is a few patches.
MAX_SCALE_FACTOR = 4
#: A smaller overlap, as a share of the smaller slide, agrees by chance too easily.
MIN_OVERLAP = 0.3
#: The best distinct poses of the search that are refined and compared.
N_POSES = 8
#: Two poses are distinct if they put the spots this far apart, in radii of the slide: a turn of about 30 degrees.
DISTINCT_POSES = 0.5
#: What the log overlap counts beside the correlation: about what it does in a pose's score, at correlations near 0.8.
OVERLAP_WEIGHT = 0.2
#: A scale that the slides suggest, such as 1, is tested if the fitted one is within this factor of it.
MAX_SCALE_ERROR = 1.25
#: Spots lie on a grid if their distances to the nearest neighbour vary less than this. Among cells it is about 0.35.
MAX_GRID_IRREGULARITY = 0.1
#: The optimiser has settled by then.
MAX_ITERATIONS = 60

#: The knots of a warp. They follow bends of about a fifth of a slide's width, and not single cells.
N_KNOTS = 25
#: The penalties on a warp that are tried, from stiff to supple.
STIFFNESSES = (3.0, 0.3, 0.03)
#: Scores are compared in this many blocks of the slide, which are large enough to be nearly independent.
N_BLOCKS = 16
#: A lead counts if it is this many standard errors, as in a one-sided test at 2.5%.
MIN_LEAD = 2.0
#: A pose with this share of the best score ties with it, however precisely both are measured. No tissue is exactly
#: symmetric, and two sections differ by more than that.
TIED_SCORE = 0.8
#: From this share on, the two halves of the genes often rank poses differently, so the given orientation decides.
EQUAL_SCORE = 0.9
#: A pose with less than this share is beaten, even if by one small structure, which a jackknife takes for noise.
BEATEN_SCORE = 0.5
#: Sections of one tissue correlate at 0.6 or more in held-out genes, and different tissues at less than 0.5.
MIN_CORRELATION = 0.5
#: In a smaller overlap the search finds high correlations by chance, even on shuffled slides.
MIN_TRUSTED_OVERLAP = 0.5
#: A slide has a pattern if neighbours agree by this many standard deviations more than shuffled spots do.
MIN_PATTERN = 4.0
#: The spots of a slide whose neighbours are compared with them, which is plenty for ten channels.
PATTERN_SPOTS = 10_000
#: The refits on half of the spots. They give a position's uncertainty to within about a fifth.
N_REFITS = 8

#: In the matching of partners, position has between these multiples of the variance of expression. With less, partners
#: lie all over the slide, and with more, a neighbour of another type is preferred to a near one of the same.
POSITION_WEIGHTS = (1.0, 10.0)
#: Two sections cut through different amounts of each type, and a balanced plan would give the surplus wrong partners.
TAU = 0.9
