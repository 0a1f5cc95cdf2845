"""The joint receiver's tuned constants. Each was set by simulation, and the sensitivity tests guard them.

Margins are in nats. A user's capacity ratio is the capacity of the data part at its SINR, over the bits that
it has to carry.
"""

# The loop
DYNAMIC_RANGE = 1e5  # of a slot's power over the least noise power that is assumed
PROGRESS = 0.1  # new messages for each candidate left; fewer is a stall
ROUNDS_OF_AN_EASY_SLOT = 5
MOST_ROUNDS, MOST_IDLE_ROUNDS = 150, 15  # in all, and in a row with no new message
MOST_IDLE_ROUNDS_WITH_OFFSETS = 7  # each change of hypothesis starts a user's schedule again

# Detection of synchronous users. Pilots stand out by so many standard deviations of a row's noise:
FINDS_FEW, MISSES_SOME = 2.2, 5.0  # where the usual search finds few of them, and where it misses some
RELAXATION_WHILE_EMPTY = 0.15  # of the usual relaxation, until a message shows that there is more than noise

# Detection of users with offsets
TIMING_STEPS = 3  # grid points a symbol
CARRIER_STEPS = 3  # grid points for each turn of phase during a pilot
CARRIERS_IN_A_BAND = 5  # that share most of a transform, which costs the outer ones 0.03 dB
STRONGEST_ROWS = 24  # of each stage at each grid point, that are paired
SEARCH_AGAIN_BELOW = 0.97  # of the power that the last search saw
SAME_DIRECTION = 7.0  # M·cos² between two channels, which two users reach once in a thousand
COLOURED = 0.7  # of the antennas: a residual that fills fewer dimensions is whitened for the search
OTHER_PLACES = 6  # on the grid, that are tried for a user who fails to decode
PLACE_COST = 0.5  # of the pilots' log-likelihood ratio, since the grid only comes near another place
WIDE_COST = 3.0  # nats: a hypothesis that is less likely than this gets only a short list
UNSEEN_SHARE = 0.15  # of a channel, that may lie outside the directions of the accepted users
PILOT_NOISE = 0.7  # in the pilots' estimate of a user who only just fails, over its power
CARRIER_SPACING = 0.4  # radians on the data, between the carriers that are decoded
CARRIER_REACH = 1.8  # standard deviations of the carrier's estimate that they cover, to each side
MOST_CARRIERS = 6  # to each side

# Estimation and combining
LEAST_FLOOR = 0.03  # of the total power: estimated channels cannot place deeper nulls
ROUGH_FIT_FROM = 48  # users, whose fit is quicker by rounded products;
ROUGH_FIT_BELOW = 30.0  # their power over the noise's, up to which its errors stay far under the noise
REFINING_STEPS = 2
CROWD = 50  # candidates; if they also outnumber the antennas, the covariance says little of each
LOW_RANK = 0.7  # of the antennas: with fewer candidates, their covariance is inverted without forming it

# Parting two users who chose the same pilots
LANCZOS_STEPS = 16
SPIKE_ABOVE = 1.03  # times the largest eigenvalue that sampling noise gives
MOST_SPIKES, SPLIT_PHASES = 3, 8  # directions that are tried, and phases for each

# Decoding
SHORT_LIST, MEDIUM_LIST = 8, 32
# A failing user goes along these, one step a round. Each decision improves its channel, so a size may repeat.
LISTS = (SHORT_LIST, MEDIUM_LIST, MEDIUM_LIST, 128, 512, 1024)
STEPS_AFTER_LAST_CHECK = 4  # most who are left then have had the widest lists already
SPLIT_STEPS = (2, 4)  # of the schedule, after which a candidate may be taken for two users
IN_ONE_PASS = 4  # codewords that the decoder takes at once, with a short list
MANY = 20  # candidates, among whom a round goes well without weak decisions or a new search
LEAST_WEIGHT = 0.45  # of a decision that is then kept
FEW = 8  # stragglers, for whom wider lists cost less than another round
MOST_WIDE_LISTS = 16  # in one round
MOST_GIVEN_UP = 0.05  # of a slot's users, at the least effort
CLEANER = 0.95  # a fall of interference to this share starts a user's schedule again
EASY_SHARE = 0.6  # of a round's candidates, decoded with no list
HOPELESS = 0.4  # this and the rest are capacity ratios
WORTH_A_ROUND = 0.5  # a weaker candidate is tried only beside others
HOPELESS_IF_EASY = 0.55
WORTH_WIDE_LISTS, WORTH_THE_WIDEST_LIST = 0.7, 0.8
AMPLE = 1.05  # a user that fails here has another fault than noise
WORTH_NO_LIST = 1.25
BEYOND_WIDE_LISTS = 2.0  # for a user that fails here, a wide list would only find a false word

# Verification
CRC_WORTH = 8.0  # nats, about
WORTH_A_CHECK = -6.0
PASSES_CHECK = 3.0
PROVISIONAL_ABOVE = 12.0  # a synchronous user's word is then cancelled at once, and left to the last check
NEEDS_LAST_CHECK_BELOW, NEEDS_MEDIUM_CHECK_BELOW = 35.0, 20.0  # in it, a weaker word gets a wider list
PASSES_LAST_CHECK, PASSES_LAST_CHECK_IF_EASY = 10.0, 8.0  # an easy slot has tried few words
# A word loses to one that fails the CRC, if that fits better by this much: it is then that word's neighbour.
RIVAL_LEAD = 15.0
TIE = 0.01  # one word's margin, but for rounding
UNREACHABLE = 1e30  # for infinity, which kernels assume away

# The test for words that do not fit their signal
FEW_ANTENNAS = 16  # with more, a signal that does not fit has shown itself while it was decoded
MOST_UNEXPLAINED = 0.4  # of a word's own power, left in its direction above the noise,
UNCERTAINTY = 0.18  # and of all that is left there, which a slot is too short to measure better
DOUBTFUL_SHARE, DOUBTFUL_SINR, DOUBTFUL_MARGIN = 0.3, 1 / 3, 13.0  # where a rival must not even come close
CLOSE_RIVAL, BETTER_RIVAL = 5.0, -9.0  # a word's lead over the rival, in nats
LEAST_MARGIN, LEAST_MARGIN_IF_DAMAGED = 6.0, 12.0  # the second in a slot with a gap or further paths
OVERLOAD, DISTANT_RIVAL = 12, 20.0  # users in a slot, among whom a word with this lead is excused
FAILED_SLOT, LEAST_MARGIN_IF_FAILED = 5, 20.0  # candidates left for each word, and the margin then needed
LEAST_MARGIN_IF_UNCHECKED = 25.0  # for a word with offsets that was doubtful when it was accepted
BROKEN_SHARE = 0.2  # of a slot's words, refused
ALIKE_WORDS = 16.0  # nats: how unlikely the correlation of two random codewords would be
PARALLEL = 0.7  # cos² between the channels of words that come from one direction
DEEPEST_CANCELLATION = 3e4  # a word so far under another from its direction is what that one left

# Cancellation
# Of the unknown power: what may stay in the residual, so that earlier users can be left out of a fit.
MOST_LEAKED, MOST_LEAKED_AT_A_STALL = 0.1, 0.002
RESIDUE_LEVEL = 0.03  # a user counts as strong if a residue of this share of its power could pass for a user
SIGNIFICANT_PATH = 10.0  # nats
MOST_PATHS = 0.3  # of the slot's length
PATH_DELAYS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0)  # symbols, to each side of a user's main path
PATH_SHIFTS = (0.4, 0.8, 1.4, 2.0)  # turns in a slot, to each side of its carrier
