"""Every number that was tuned, under the benchmark that sets it.

After changing one, run that part of `benchmarks/`. Rounding levels, memory estimates and the
thresholds of warnings are not tuned, and stand where they are used.
"""

# Shares of a tolerance, or of another error, by which all inner ones are set: pairs.py.
INNER = 1 / 3  # for one of several approximations that add to it
NEGLIGIBLE = 0.1  # for one that needs no place in the budget
FINE = 0.03  # for the residual of an iteration, which the error amplifies
VISIBLE = 0.05  # of a whole output or disturbance: from here on, what is left of it matters
LOOSER = 10.0  # at most, for what has decayed or only feeds a spectrum

# The modes and their bond: error_control.py every_bond, long_times.
HORIZON = 20.0  # over Gamma: the default, unless the problem has a slower scale
TAU, LONG_TAU = 0.2, 0.3  # over the largest Hankel value, for short and for long runs
TAU_RADIANS = 6.0  # of the impurity's fastest phase, which tau does not exceed
TAU_CAP = 0.25  # of the run, which it does not exceed either
HEAVIEST = 0.9  # the largest weight of one mode
FOLD_RATE = 4.0  # times the largest Hankel value
FOLDED = 3  # states that are folded in, as a multiple of the bond
MOST_SINGLES = 0.3  # the share of a small bond that goes to lighter one-mode states
FIT_ATTEMPTS = (1.6, 1e-2), (1.5, 3e-4), (1.3, 1e-5)  # ratio of poles, tolerance for features
GOOD_FIT = 5e-5  # the misfit at which no further attempt is made
WINDOW = 4.0  # times the problem's energies: how far an endless band is fitted: kondo.py wide_band
CIRCUIT_TAU = 0.15  # over Gamma: how long an exchange acts in the paper's builder: fishman_white.py
TWO_TIME_MODES = 28  # the most that a TwoTimeLead is given: two_time.py

# Weights in the fit, relative to the merged bath: pairs.py.
OWN_INPUTS = 0.5  # of a lead that is driven or counted, and of a derivative
WEAKEST_LEAD = 0.2  # a weaker one is fitted as if it were this strong
WEAKEST_FUNCTIONAL = 0.1  # the weight in the state of its heaviest mode, however weak it is

# The state between slices: baseline.py sweeps, orbitals.py, devices.py spin_valve.
WHOLE_LIMIT, WHOLE_LIMIT_ONE_FUNCTIONAL, WHOLE_LIMIT_MANY_FLAVOURS = 1.2e6, 1.3e5, 3e4  # numbers
LEAF_LIMIT, LEAF_LIMIT_MANY_FLAVOURS = 3000, 32  # states of one flavour's bonds together
LEAF_LIMIT_PARITY = 300  # where only the parity is kept, so that a split has few, large blocks
SINGLE_SIZE = 6400  # numbers, from which single precision saves time
REAL_SIZE = 400  # from here on, a real product saves more than its change of basis costs
# The cutoff per radian: that at fixed parameters, its share of tol, and its cap under tol.
CUTOFF_MERGED, CUTOFF_APART = (3e-6, 0.01, 3e-6), (2e-5, 0.01, 2e-5)
CUTOFF_TURNED, CUTOFF_MANY_FLAVOURS = (1e-3, 0.5, 3e-3), (2e-4, 0.2, 1e-3)
CUTOFF_THERMAL = 0.03  # per radian, over the root of tol: equilibrium.py
ZIP_SHARE = 0.25  # of the cutoff, in a zip-up, whose gauge is only nearly right
SPAN_SHARE = 1e-3  # of the weight that the bond lacks, the cutoff of a stack: two_time.py

# Steps: heom.py cold_quench, pairs.py.
PHASE_PER_STEP = 0.4  # radians in the longer step of a study, where no dt is given
CURVED = 0.06  # of a drive beyond a parabola, as a share of its change in a step: about one radian
FAR, UNFOLLOWED = 10.0, 80.0  # times the bands' reach: a state sets no tau; no step follows it
SKIPPED_PHASE = 300.0  # radians; a far state that turns by less is cheap enough to follow

# Errors from a ladder of bonds: error_control.py seeded_quenches, kondo.py, extremes.py.
# They fall as one of these powers of the weight left out, or faster.
POWER = 1.3
WARY_POWER = 1.05  # on only two smaller bonds, or on modes that the state itself does not need
LOW_POWER = 0.8  # where the fast modes count: in energies, in imaginary time, in a circuit
SLOW_POWER = 0.55  # on a slow scale
SLOWEST_FALL = 0.8  # of an error, from one rung of a ladder to the next
MARGIN = 1.5  # on the fall that the last rungs have shown, which slows as it goes on
POOLED = 0.25  # of the largest error in an output: one entry's own may vanish by chance
ALIKE = 0.1  # of an output's size: a bond that is further off shows no other error of the run
UNSETTLED = 0.5  # a state that may still move by this much is not known at all

# Bonds: kondo.py, baseline.py default_calls, seconds.py on_all_cores.
LEAST_BOND = 16  # the first of a ladder, which also shows the step's error and the slowest life
PROBE_BOND = 64  # shows a slow scale, and the step's error in a circuit
WHOLE_BOND = 100  # above it, the direct solver is faster on parts of the bond
KONDO_BOND = 200  # a smaller one misses a slow scale altogether
KONDO_SCALE = 0.3  # of Gamma: a slower scale goes to the MPS over the modes, on wide bands
LARGE_BOND = 256  # has room to count a merged lead, gains from threads, and ends a costly ladder
LARGEST_BOND = 2048

# The slowest scale: kondo.py, extremes.py, error_control.py evolved_steady_states.
LIFETIMES = 4.0  # of the slowest mode, for a horizon of about twice 1 / T_K
LONGEST_HORIZON = 8  # times the default: beyond it no practical bond would do
LONGEST_SETTLING = 20.0  # default horizons
SLOW_LIFE = 2.0  # times the life that the scales suggest: a longer one is measured on every bond
STEADY_RATE = 0.2  # by which a rate of decay may still change when it is read
WARM_WINDOW = 1 / 6  # of the time that a first run took: for so long a later one must rest
BRIEF = 2.0  # over Gamma: a run that shows the error of the step

# The direct solver: error_control.py no_stalls, baseline.py default_calls.
NEW_STATES = 28  # in one round of growing a part
GAUGE = 0.8, 0.2  # factor and power of a mode's weight
REFIT = 0.6  # a guess from other modes is as far as one from so many doublings of the bond
SLOW_RESIDUAL_SHARE = 1e-4  # of tol, that a residual may grow to over the slowest time
FAINT, VIRTUAL = 2e-3, 2e-2  # gamma over Gamma, and the weight of a visit, at a remote state
EDGE_GAUGE = 0.7  # of a mode's input in an MPS, over the root of its weight: kondo.py bethe
JUMP_BIAS, FASTEST_JUMP = 3e-5, 30.0  # over Gamma

# The hierarchy: dots.py honest_errors.
JOINT_WEIGHT = 0.1  # of its heaviest mode
JOINT_STATES = 4  # for each bath, and each state of that bath's bond
LOAD_COMPACT, LOAD_WIDE, LOAD_APART = 0.7, 2.0, 8.0  # the quanta up to which it beats its rival

# Spectra: heom.py warm_spectrum, dmft.py, orbitals.py against_cthyb.
SPECTRAL_PRECISION = 1e-4  # what resolvents and quadrature leave, as a share of an output's size
PATIENT_SOLVES = 20  # over so many solves the residual of a spectrum is relaxed
FLUX_ORDER, FLUX_SMOOTH = 6, 2e-3  # Gauss nodes in a panel, and how rough G may be on it

# Imaginary time: equilibrium.py.
IMAGINARY_STEP_SHARE = 0.6  # of the change of an extrapolation, that counts as its error
CUT_RATIO = 1.3  # of neighbouring times at which correlators are read
FASTEST_DECAY, USUAL_DECAY = 6.0, 2.0  # over the shortest time; times the problem's energy
RIDGE_OF_STEP = 1e-2  # the noise that a fit expects, over the fourth power of a step's phase

# Fits to Matsubara data: equilibrium.py la2cuo4.
POLE_DENSITY = 10.0  # for each factor e in energy
RIVAL_SHARE = 0.25  # of its ripples that a run is given, since deep ones converge badly
RIVAL_MARGIN = 2.5  # on the change to a rippled band, which is about halfway to the farthest
SMOOTH_MISFIT = 5e-4  # that a continuation may add, as a share of the largest value

# Lattices: lattices.py honest_errors.
MESH_DECAYS = 6.0  # of G round the ring that a mesh of k stands for
SPARSE_FREQUENCIES = 1.2, 20.0  # the ratio of two in a row; the last, over the model's energies
ROUGH_ERROR = 0.02  # of Sigma from the rough runs, as a share of its size
MIXED = 5  # iterations that tell the slope of the loop
REAL_AXIS_STEP = 0.04  # of the grid of frequencies, over the half-width

# Bosons: bosons.py.
BOSON_TAU = 2.0  # in lives of the heaviest mode
BOSON_FLOORS = 0.02, 0.1  # the least weight of that mode, in real and in imaginary time
BOSON_FILTER = 0.5  # of a step: a faster mode is left out of the heat
BOSON_BOND, LARGEST_BOSON_BOND = 12, 384  # the first and the last of a study
PROBE_LEVELS = 3  # of an oscillator, where only a slow scale is sought
