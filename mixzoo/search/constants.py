"""Every heuristic constant of the searches, with its reason. Sizes are in rows unless stated."""

# Starts

# Starts and searches look at no more rows than this, so their cost does not grow with the table.
SAMPLE_ROWS = 4000
# That sample keeps this many rows of every class, however rare.
SAMPLE_ROWS_PER_CLASS = 10
# A start has only to be near an optimum, so k-means stops early.
KMEANS_PASSES = 30
# A start that is the only one is the best of this many.
KMEANS_TRIES = 10
# In wide tables the noise of the many minor directions hides the clusters from k-means. It sees two principal
# directions for each component, and this many more.
KMEANS_EXTRA_DIRECTIONS = 10
# An LPD restart is costly beside k-means, so it starts from the best of a few.
LPD_KMEANS_TRIES = 3
# The sampler of alpha sees this many cells, in no fewer and no more than these rows.
ALPHA_CELLS, ALPHA_ROWS = 100_000, (200, 1000)
# It visits about this many cells in all, in no fewer and no more than these sweeps, and keeps this many draws.
ALPHA_WORK, ALPHA_SWEEPS, ALPHA_DRAWS = 10_000_000, (150, 1500), 50
# The quantile of the draws that is taken. Variational blends are too sure of themselves, so they suffer far more
# from too small an alpha than from too large a one.
ALPHA_QUANTILE = 0.65
# Above this sum of alpha, rows count as mixed. The bound is then too loose to choose the number of processes, and the
# fitted processes are too uncertain to be taken as known.
MOST_ALPHA_OF_PURE_ROWS = 0.5
# The effort for the intervals of blends, in the same terms. One chain holds at most this many unlabelled rows.
INTERVAL_WORK, INTERVAL_SWEEPS, INTERVAL_DRAWS, INTERVAL_ROWS = 100_000_000, (300, 3000), 200, 2000
# Where an alpha that maximises the bound starts, by turns. Tall tables tend to do better from one, and wide
# ones from the other.
LPD_FIRST_ALPHAS = (1.0, 0.3)

# At convergence LPD's rows are inferred afresh, and the ascent goes on, up to this many times. The first round
# gains most.
LPD_REINFERENCES = 3
# It goes on only if that gains this many times what an iteration gains at convergence.
LEAST_REINFERENCE_GAIN = 10

# With more features than rows, and above this many cells x processes, LPD's restarts are a race. They stop at this gain
# for each cell, by which time their order has mostly settled, and only the best goes on. In a tall table it has not.
LPD_RACE_WORK, LPD_RACE_TOLERANCE = 2**19, 3e-4
# Its rows are inferred afresh at this gain for each cell, up to this many times. That gains more than the slow end of
# an ascent, which is then run only once.
LPD_ROUGH_TOLERANCE, LPD_RACE_REINFERENCES = 3e-5, 2
# In shares of a row. The blends need only be near their optimum when an ascent under other priors takes over.
LPD_RESUMING_TOLERANCE = 1e-3

# The default model

# Room that a Dirichlet process always has beyond the labelled classes.
SPARE_COMPONENTS = 5
# The noise floor for each dimension, as a share of a feature's variance. It keeps a component from winning the
# bound by shrinking onto repeated values.
NOISE_FLOOR = 0.004
# A thin floor takes at most this share of the variance in any direction, so that groups which differ in shape behind
# a common size stay apart. This much of it is always left, for columns that are copies of each other.
MOST_FLOOR_SHARE, LEAST_FLOOR_SHAPE = 0.05, 1e-4
# Where rounded columns are blurred by their own steps, the floor falls further below this many dimensions. A plane can
# hold more clusters than the whole floor would let apart.
FULL_FLOOR_DIMENSIONS = 10
# The components that a search starts from, and that a model has which is not searched for.
FIRST_COMPONENTS = 10
# A truncation that is left to the search grows no further.
MOST_COMPONENTS = 128
# In so few dimensions many close clusters look like one even spread until each has a component. So the starts keep
# growing without a gain, while each component has this many rows.
LATTICE_DIMENSIONS, LATTICE_ROWS = 3, 20
# A full covariance needs about this many rows for each dimension, within these limits. A wider table gets common
# factors, or with labels that many principal components.
ROWS_PER_DIMENSION = 10
LEAST_DIMENSIONS, MOST_DIMENSIONS = 10, 40
# In robust standard deviations. Principal components and first loadings are fitted to cells that are clipped here.
FARTHEST_PROJECTED = 6.0
# How many rows the prior of a component's mean is worth, where it is neither given nor learned.
MEAN_PRECISION = 0.05

# Reading columns

# A column of at most this many values is categorical, if each has this many rows on average. Ratings go up to ten.
MOST_LEVELS, ROWS_PER_LEVEL = 10, 4
# A column's least value is a detection floor if it holds this share of the cells and this many, and is this many times
# as frequent as the next values, which a rounded Gaussian's never is.
PILE_SHARE, LEAST_PILE, PILE_RATIO = 0.02, 5, 2.0
# The noise floor blurs a rounded column by at least this share of its squared step. At a twelfth, the variance of the
# rounding itself, a component could still gain by shrinking onto one value.
ROUNDING_BLUR = 1 / 6
# In nats. A column is offered for a log if that makes it more Gaussian by this much.
LEAST_LOG_GAIN = 2.0
# A column whose negative values reach further than this share of its positive ones is not on a ratio scale.
MOST_NEGATIVE = 0.1
# In a wide table with floors the knee is the best of these quantiles of the cells above them, judged on
# this many columns.
KNEE_QUANTILES, KNEE_COLUMNS = (0.0, 0.1, 0.25, 0.5, 0.75), 200
# The chance that a table of pure noise has a column which looks informative.
SCREENING_LEVEL = 0.01
# Two halves explain 0.64 of a Gaussian column's variance and 0.75 of a uniform one's. Above this it has two modes.
TWO_MODES = 0.78
# Fewer columns of noise do no harm, and one of them may be where a rare cluster shows.
LEAST_NOISE_COLUMNS = 10
# Screening compares every pair of columns, which beyond this many takes longer than the fit.
MOST_SCREENED = 5000

# Common factors

# The factors are at most this many times the root of the number of rows. In more dimensions the components'
# covariances cost more than so few rows can pay for, and clusters go unseen.
FACTORS_PER_ROOT_ROW = 0.8
# A factor counts if its variance is this many times the largest that noise would give, and this many Tracy-Widom scales
# more, which is a test at about half a percent. Rows and columns of uneven noise need the ratio.
LEAST_FACTOR, FACTOR_MARGIN = 1.05, 2.5
# At this ratio a factor is beyond doubt, and is taken out before the noise is measured.
CLEAR_FACTOR = 1.5
# The mean of a mostly censored column keeps sinking long after the clusters have settled, and each sweep is costly. So
# the final ascent stops at this many times the tolerance.
CENSORED_TOLERANCE_FACTOR = 10.0
# The iterations of one component that fit the first loadings.
PILOT_ITERATIONS = 6
# The strength of the prior that draws the scores' covariances towards a sphere.
FACTOR_STRENGTH = 4.0

# Choosing a model without labels

# Student-t degrees of freedom: where they are not chosen, and those among which the bound chooses.
TAIL_DF, TAIL_DFS = 4.0, (4.0, 10.0, 30.0, 100.0)
# In nats. A model has to beat a plainer one by this much, as it has more settings that were fitted to the data.
MODEL_MARGIN = 3.0
# In nats. A component has to raise the bound by this much, unless it is one of factor scores. Among nearly tied
# covariances one more costs so little that the bound is level over several numbers of components.
COMPONENT_PENALTY = 5.0
# A smaller table says nothing of its columns' kinds or tails.
LEAST_ROWS_TO_CHOOSE = 6

# Births from the worst-explained rows

# How many such rows are looked at, and how many of them are tried in turn as the centre of a new component.
WORST_ROWS, BIRTH_SEEDS = 200, 4
# The iterations of each trial, in stages as for a move.
BIRTH_STAGES = (3, 4)
# Fewer rows are outliers and no cluster.
LEAST_BIRTH = 5

# Components that form one cluster

# Two groups of components are one cluster unless the density between them falls below this share of the lower peak.
# Between two equal Gaussians it does so from 2.9 standard deviations apart.
VALLEY = 0.7
# The rows near a saddle and a peak are counted within this many standard deviations, and beside this many rows that
# agree with the model.
RIDGE_WINDOW, RIDGE_PRIOR_ROWS = 0.4, 5.0
# The points at which the density is looked at between two components.
RIDGE_POINTS = 21

# Stability

# The searches that are repeated, each from its own seed on this share of the rows.
REPEATS, REPEAT_SHARE = 4, 0.8
# Rows x components x squared dimensions. A larger search is repeated only twice.
MOST_REPEAT_WORK = 5_000_000
# Below this mean adjusted Rand index between the fit and the repeats, the fit warns.
LEAST_AGREEMENT = 0.6

# Outliers

# In standard deviations within the row's nearest component. A cell further out is named.
OUTLYING_CELL = 6.0
# So is a row whose cells are this far out in root mean square, if chance would give that to no row of the table.
OUTLYING_ROW = 2.5
# So is one that comes from the background with this probability. At one half, a Gaussian's own tail would be named.
SURE_STRAY = 0.95
# Only this many rows, the worst-explained, are looked at.
MOST_OUTLIERS = 1000

# Delete and split moves

# The covariance prior's strengths among which the bound chooses, from nearly free covariances to nearly tied.
SEARCH_STRENGTHS = tuple(2.0**power for power in range(9))
# Passes over all moves. A pass that gains less than LEAST_GAIN nats is the last.
MOVE_ROUNDS, LEAST_GAIN = 3, 1.0
# A move is tried on the most promising components first, until it has failed on this many in a row.
PATIENCE = 8
# The iterations that a move gets, in stages between which the empirical priors are taken afresh.
MOVE_STAGES = (3, 6, 11)
# The same for judging a model of a wide table, which starts from what a quicker one has settled on.
COSTLY_STAGES = (2, 3)
# In nats for each row. A trial has only to rank a move, so it stops well before the final fit would.
TRIAL_TOLERANCE = 1e-4
# A component with less is dropped.
EMPTY_SIZE = 0.01
# A smaller component has no direction to be split along.
LEAST_SIZE_TO_SPLIT = 4.0
# The passes of the search for a direction in which a component has two modes.
MODE_PASSES = 8

# Discovery of classes

# The prior probability that a fine component is new.
NEW_FINE_PRIOR = 0.1
# Below this share of an average class the prior falls in proportion. Handfuls without a label are many.
FULL_PRIOR_SIZE = 0.5
# Fine components are expected to hold this many labelled rows. Smaller ones trace a class better, and larger ones
# are surer. The table is cut so many times in each metric, into no more than so many components.
LABELS_PER_FINE_COMPONENT, FINE_CUTS, MOST_FINE_COMPONENTS = 4, 8, 200
# A row starts in a hidden class above this probability. The median of the class's rows has to be above one half.
NEW_ROW = 0.35
# The least standard deviations of the logs of a class's size and length, however alike the known classes are.
LEAST_SIZE_SPREAD, LEAST_LENGTH_SPREAD = 0.4, 0.15
# In nats. No size counts against a class by more, since a hidden class may well be a rare one.
MOST_SIZE_SURPRISE = 5.0
# In their own standard deviations, between two hidden classes. The halves of one Gaussian are 2.65 apart.
LEAST_CLASS_SEPARATION = 3.3
# The depth to which the tree of the new rows is cut.
MOST_CUTS = 12
# New rows could be this many other batches. The shifts are fitted from so many starts, in so many passes.
MOST_BATCHES, BATCH_STARTS, BATCH_PASSES = 4, 20, 6
# Shifted classes explain new rows if what is left is no longer than this multiple of a class's length, if this
# share of the rows has the classes in their known proportions, and if they show this share of the variance between
# the classes.
BATCH_LENGTH, BATCH_COVERAGE, BATCH_VARIANCE = 1.6, 0.7, 0.6
# Classes are clear if the variance between them is this many times that within. Otherwise other batches have to hold
# as many rows as the largest class.
CLEAR_CLASSES = 3.0
# In a random field, a component has too few labelled rows below this share of those that its size would give it.
LOW_LABEL_SHARE = 0.25
# What a component needs to count as holding a class, or to be a cluster of its own.
MAJORITY = 0.5

# So many labels for each class, on at most this share of the rows, are too few to show where a class ends.
FEW_LABELS, FEW_LABELLED_SHARE = 5, 0.1
# Clusters that break more than this share of the links are not what the links are about.
BROKEN_LINKS = 0.1

# Cross-validation on the labelled rows. In each list of candidates the plainest comes first.

FOLDS = 5
# The strengths of the prior for nearly tied covariances, and for nearly free ones.
TIED_STRENGTH, FREE_STRENGTH = 64.0, 2.0
# A class gets one component or many: up to 8, and to about 48 in all.
MOST_PER_CLASS, MOST_IN_ALL = 8, 48
LABELLED_ROWS_PER_COMPONENT = 3
# The iterations of each fit, in stages as for a move. These fits start near their optimum.
CLASS_STAGES = (3, 7)
# The first candidate has a true bound. Another has to beat its Brier score by this much, where a wholly wrong
# row scores 2: among few labels, smaller differences are noise.
BRIER_MARGIN = 2.0
# The finest candidate has about this many components in all, down to one for each labelled row.
FINEST_IN_ALL = 160
# The temperatures to choose from, and the cost of a squared log temperature in Brier score. It keeps the raw
# posterior where the held-out rows have nothing against it.
TEMPERATURES, TEMPERATURE_PULL = tuple(2.0 ** (step / 8) for step in range(-8, 57)), 0.05

# SeSProC's forward search

# The new components tried at each step from each kind of neighbourhood, and the rows looked at to seed them.
SEEDS, MOST_SEEDS_TRIED = 4, 100
# A trial's iterations with one irrelevant Gaussian for all components, and then of the model itself.
SHARED_ITERATIONS, TRIAL_ITERATIONS = 8, 4
# A new component starts from this share of an average one's rows, and from no fewer than this.
NEIGHBOURHOOD_SHARE, LEAST_NEIGHBOURS = 0.25, 5
# A single row's irrelevant features mislead, so a neighbourhood is centred on its own mean this many times.
RECENTRINGS = 3
# The same for the other kind of neighbourhood, which lies in a direction.
REDIRECTIONS = 10
# A neighbourhood with more than this share of the table's labelling rate lies in a known class.
KNOWN_CLASS_LABEL_SHARE = 0.5
# A column with this correlation is a copy of another, and the search sees only one of them.
SAME_COLUMN = 0.999
# The iterations that fit a common density, each time that a cluster leaves it.
COMMON_DENSITY_ITERATIONS = 8
# The relevance above which a feature is in a cluster's subspace. Where the two Gaussians are alike any
# relevance fits about as well, so without a prior one half is too lax.
IN_SUBSPACE = {"ml": 0.7, "vb": 0.5}

# Reusing a fit

# In nats for each row. The fit's own local factors serve for a table on which they come this close to the
# fit's objective, as they do on the training table even after rounding.
RESUME_TOLERANCE = 0.01

# MeanField

# A model with discrete sites has many optima. It gets these beside a seeded start, a random one and the held ones.
MEAN_FIELD_MORE_SEEDED_STARTS, MEAN_FIELD_SHUFFLED_STARTS = 3, 2
# Or these, if its discrete entries depend on each other, so that they cannot be seeded.
MEAN_FIELD_SAMPLED_STARTS = 4
# They are the best ends of this many chains of this many sweeps. A large model gets fewer chains, of this many cells.
MEAN_FIELD_CHAINS, MEAN_FIELD_SWEEPS, MEAN_FIELD_CHAINS_CELLS = 32, 40, 500_000
# The rounds for which a start holds some factors, so that the others can settle.
MEAN_FIELD_HELD_ROUNDS = 10
# Before hand updates are checked. They bring the factors to the data's scale, in any units.
MEAN_FIELD_CHECK_ITERATIONS = 30
# Each start's trial ascent. Looser than this, a start that is still leaving a saddle point would lose.
MEAN_FIELD_TRIAL_ITERATIONS, MEAN_FIELD_TRIAL_TOLERANCE = 100, 1e-5
# Of a whole ascent: by default, and for new rows.
MEAN_FIELD_ITERATIONS, MEAN_FIELD_TOLERANCE = 2000, 1e-10

# A user's own Guide, as `compare` and `evidence` fit it: its k-means starts, and when each ascent stops.
OWN_GUIDE_STARTS, OWN_GUIDE_ITERATIONS, OWN_GUIDE_TOLERANCE = 3, 2000, 1e-8

# Batches

# A row of a batch is unexplained if its log density lies this many nats below a low quantile of that of rows which
# are simulated from the components. About one row in a thousand does so by chance.
SIMULATED_ROWS, UNEXPLAINED_QUANTILE, UNEXPLAINED_MARGIN = 300, 0.02, 3.0
# The unexplained rows that wait for others like them.
MOST_WAITING_ROWS = 100
# The iterations of each side of a trial. The newborn's rows are few and far from the rest, so they settle at once.
FOUNDING_ITERATIONS = 3
# With no component to spare, this share of unexplained rows in a batch draws a warning.
TELLING_SHARE = 0.1

# Sparse tables

# Counts that are reduced to principal components are logged with this knee, as dense ones with zeros are.
COUNT_KNEE = 2.0
# The search for components of counts sees this many features, the most overdispersed, as single-cell studies do.
VARIABLE_FEATURES = 2000
# A feature that is filled in fewer rows of the sample cannot show whether it is overdispersed.
LEAST_FILLED = 20
