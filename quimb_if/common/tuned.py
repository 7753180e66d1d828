"""Every number that was tuned, under the benchmark that sets it.

After changing one, run that part of `benchmarks/`. Rounding levels, memory estimates and the
thresholds of warnings are not tuned, and stand where they are used.
"""

# The modes and their bond: error_control.py every_bond, long_times.
HORIZON = 20.0  # over Gamma: the default, unless the problem has a slower scale
TAU, LONG_TAU = 0.2, 0.3  # over the largest Hankel value, for short and for long runs
TAU_RADIANS = 6.0  # of the impurity's fastest phase, which tau does not exceed
FOLD_RATE = 4.0  # times the largest Hankel value
FOLDED = 3  # states that are folded in, as a multiple of the bond
MOST_SINGLES = 0.3  # the share of a small bond that goes to lighter one-mode states
FIT_ATTEMPTS = (1.6, 1e-2), (1.5, 3e-4), (1.3, 1e-5)  # ratio of poles, tolerance for features
GOOD_FIT = 5e-5

# The paper's builder: fishman_white.py.
CIRCUIT_TAU = 0.15  # over Gamma: how long an exchange acts
CIRCUIT_POWER = 0.77  # its bond leaves out the weight bond ** -this
CIRCUIT_STEP_BOND = 96  # on which the error of the step is measured

# Weights in the fit, relative to the merged bath: pairs.py.
OWN_INPUTS = 0.5  # of a lead that is driven or counted, and of a derivative
WEAKEST_LEAD = 0.2  # a weaker one is fitted as if it were this strong
WEAKEST_FUNCTIONAL = 0.1  # the weight in the state of its heaviest mode, however weak it is

# The state between slices: baseline.py sweeps, orbitals.py, devices.py spin_valve.
WHOLE_LIMIT, WHOLE_LIMIT_ONE_FUNCTIONAL, WHOLE_LIMIT_MANY_FLAVOURS = 1.2e6, 1.3e5, 3e4  # numbers
LEAF_LIMIT, LEAF_LIMIT_MANY_FLAVOURS = 3000, 32  # states of one flavour's bonds together
LEAF_LIMIT_PARITY = 300  # where only the parity is kept, so that a split has few, large blocks
LEAF_CUTOFF, ZIP_CUTOFF, GATE_CUTOFF = 0.4, 0.25, 0.01  # shares of the spine's cutoff
GRAM_CUTOFF = 1.5e-7  # from here on, every split can go through the Gram matrix
SINGLE_STATES = 6400  # of all bonds together, from which single precision pays in a whole state
SINGLE_ROUNDING = 3e-8  # its error in each step
REAL_SIZE = 400  # from here on, a real product saves more than its change of basis costs
# The cutoff per radian: that of a plain run, its share of tol, and its cap under tol.
CUTOFF_MERGED, CUTOFF_APART = (3e-6, 0.01, 3e-6), (2e-5, 0.01, 2e-5)
CUTOFF_TURNED, CUTOFF_MANY_FLAVOURS = (1e-3, 0.5, 3e-3), (2e-4, 0.2, 1e-3)

THREADED_BOND = 256  # from here on, more threads help: seconds.py on_all_cores

# Steps: heom.py cold_quench, pairs.py.
PHASE_PER_STEP, PHASE_PER_PLAIN_STEP = 0.4, 0.1  # radians, where no dt is given
STEP_BOND = 16  # on which the error of the step is measured; half of it for a costly state
CORRECTION_SHARE = 0.3  # of tol, that taking the step's correction from a small bond may cost
CURVED = 0.06  # of a drive beyond a parabola, as a share of its change in a step: about one radian
MOST_PHASE = 0.8  # that a pulse may add in a step
FAR, UNFOLLOWED = 10.0, 80.0  # times the bands' reach: a state sets no tau; no step follows it
SKIPPED_PHASE = 300.0  # radians; a far state that turns by less is cheap enough to follow

# Errors from a ladder of bonds: error_control.py seeded_quenches, kondo.py, pairs.py.
# Errors fall as a power of the weight left out, or faster. The second is for what rests on only
# two smaller bonds, or on modes that the state itself does not need; the third for slow scales.
POWER, WARY_POWER, SLOW_POWER = 1.3, 1.05, 0.55
ENERGY_POWER = 0.8  # for an energy flow that is read from the bond, which weighs the fast modes
POOLED = 0.25  # of the largest error in an output: one entry's own may vanish by chance
ALIKE = 0.1  # of an output's size: a bond that is further off shows no other error of the run
STRAY = 0.05  # of an output's size: on a gap, a bond this far off shows that nothing converges
SLOWEST_FALL = 0.8  # of an error, from one bond to a larger one
LEAST_BOND = 16
KONDO_BOND = 200  # a smaller one misses a slow scale altogether
COUNTING_BOND = 256  # a smaller one lacks the own modes of a merged lead that is counted
LARGEST_BOND, LARGEST_DIRECT_BOND, LARGEST_COSTLY_BOND = 2048, 4096, 256
OUTPUT_TOL = 10.0  # the default of a result's other outputs, over its own tol

# The slowest scale: kondo.py.
LIFETIMES = 4.0  # of the slowest mode, for a horizon of about twice 1 / T_K
LONGEST_HORIZON = 8  # times the default: beyond it no practical bond would do
PROBE_BOND = 64

# The stationary solver: error_control.py no_stalls, baseline.py default_calls.
WHOLE_BOND = 100  # above it, parts of the bond are faster
PART_ACCURACY, COARSEST_PART = 0.1, 1e-3  # a share of the weight that the bond leaves out; its cap
COUNTED_PART = 0.25  # of that, under a counting field: response.py noise_spectra
NEW_STATES, LEAST_GROWTH = 28, 1.1  # in one round of growing a part
ROUGH = 3e-2  # of the last change, the residual while a part still grows
GAUGE = 0.8, 0.2  # factor and power of a mode's weight
REFIT = 0.6  # a guess from other modes is as far as one from so many doublings of the bond
SLOW_RESIDUAL_SHARE = 1e-4  # of tol, that a residual may grow to over the slowest time
RESIDUAL_SHARE = 3e-2  # of what a part may leave out, that the equations on it may
SWEEP_STRETCH = 6  # neighbouring biases that one worker takes
SINGLE_SIZE = 5000  # unknowns, from which single precision saves time
FAINT, VIRTUAL = 2e-3, 2e-2  # gamma over Gamma, and the weight of a visit, at a remote state
JUMP_BIAS, FASTEST_JUMP = 3e-5, 30.0  # over Gamma

# Spectra: heom.py warm_spectrum, dmft.py, orbitals.py against_cthyb.
FINEST_RESIDUAL, PATIENT_SOLVES = 1e-4, 20
LOOSER_PART, LOOSEST_PART = 10, 4e-3  # than the steady state's; its cap
SPECTRAL_PRECISION = 1e-4  # what resolvents and quadrature leave, as a share of an output's size
FLUX_ORDER, FLUX_SMOOTH = 6, 2e-3  # Gauss nodes in a panel, and how rough G may be on it
DECAYED, MOST_LOOSENED = 1e-3, 10.0  # of G(t) in a plain run, and of the cutoff as it decays
TAIL_SHARE = 1 / 3  # of the level to which a decay is followed, that its integral lacks

# Steady states that are reached by evolving: error_control.py evolved_steady_states, pairs.py.
MANY_FLAVOURS_TOL = 1e-2  # the default: the state's rank grows too fast for the usual one
LONGEST_SETTLING = 20.0  # default horizons
PATIENT_BOND = 320  # a smaller one gets that much less time
WARM_WINDOW = 1 / 6  # of the time that a first run took: for so long a later one must rest
BRIEF = 2.0  # over Gamma: a run that shows the error of the step
CUT_NOISE = 0.3  # of all the cutoffs within a time 1 / Gamma
NUDGE = 0.1  # of a derivative's weight in the fit, for a difference of two runs

# The slowest relaxation: extremes.py.
FORGOTTEN = 0.05  # of a disturbance: what has fallen to this share has no slow mode
STEADY_RATE = 0.2  # by which a rate of decay may still change when it is read
LIFE_BOND = 16  # on which it is first measured
SLOW_LIFE = 2.0  # times the life that the scales suggest: a longer one is measured on every bond
UNSETTLED = 0.5  # a state that may still move by this much is not known at all

# Two times: two_time.py.
SPAN_SHARE, SPAN_CUTOFF = (
    1e-3,
    1e-5,
)  # of the weight that the bond lacks, the span's cutoff; its cap
TWO_TIME_MODES = 28  # the most that a TwoTimeLead is given

# Periodic states: response.py periodic.
PERIODIC_SHARE = 1 / 30  # of tol, by which the state may miss its fixed point
SLOW_PACE = 0.05  # a period that removes less of a displacement needs GMRES, so a whole state

# Imaginary time: equilibrium.py.
IMAGINARY_TAU, IMAGINARY_TAU_CAP = 0.6, 0.25  # over the largest Hankel value; its cap, over beta
CUTOFF_IMAGINARY = 0.03  # of the state, per radian and over the root of tol
IMAGINARY_PHASE, FEWEST_STEPS = 0.8, 2  # of a first run: radians at tol=1e-3; steps to beta / 8
IMAGINARY_POWER = 0.9  # as `WARY_POWER`, on the first few bonds: extremes.py
IMAGINARY_STEP_SHARE = 0.6  # of the change of an extrapolation, that counts as its error
CUT_RATIO = 1.3  # of neighbouring times at which correlators are read
FASTEST_DECAY, USUAL_DECAY = 6.0, 2.0  # over the shortest time; times the problem's energy
# The noise that a fit expects: always; of the state's cutoff; of the weight that the bond lacks.
RIDGE, RIDGE_OF_CUTOFF, RIDGE_OF_BOND = 1e-7, 0.1, 0.03
RIDGE_OF_STEP = 1e-2  # and beside a bath of bosons, of the fourth power of a step's phase

# Fits to Matsubara data: equilibrium.py la2cuo4.
POLE_DENSITY = 10.0  # for each factor e in energy
RIVAL_SHARE = 0.25  # of its ripples that a run is given, since deep ones converge badly
RIVAL_MARGIN = 2.5  # on the change to a rippled band, which is about halfway to the farthest
SMOOTH_MISFIT = 5e-4  # that a continuation may add, as a share of the largest value

# Bosons: bosons.py.
BOSON_TAU, BOSON_WEIGHTS = 2.0, (0.02, 0.9)  # lives of the heaviest mode; the range of its weight
IMAGINARY_BOSON_WEIGHTS = 0.1, 0.9
BOSON_FOLD = 1.0  # times the largest Hankel value
BOSON_FILTER = 0.5  # of a step: a faster mode is left out of the heat
BOSON_BOND, LARGEST_BOSON_BOND = 12, 384  # the first and the last of a study
SPARE_RUNGS = 2  # below its own levels, a study of a mode that may grow begins
PROBE_LEVELS = 3  # of a mode, where only a slow scale is sought
BOSON_POWER, IMAGINARY_BOSON_POWER = 1.05, 0.8  # of the weight left out, as which an error falls
BOSON_MARGIN = 1.5  # on the fall that its last bonds have shown, which slows as it goes on
LEVELS_FALL = 0.15, 0.75  # of the change from rung to rung
LEVELS_MARGIN = 1.5  # a factor on its sum


NEGLIGIBLE, INNER = 0.1, 1 / 3


THERMAL_POOLED = 0.5
