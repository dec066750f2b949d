"""Sizes beyond which input is refused before anything is allocated. docs/formats.md lists them."""

DURATION_DAYS = 60
STEP_S = 3600  # between the epochs of measured data
SATELLITES = 2_000
STATIONS = 200
SATELLITE_EPOCHS = 50_000_000
LINK_EPOCHS = 150_000_000
DOWNLINK_SAMPLES = 100_000_000
FILTER_STATES = 16_000
SMOOTHER_BYTES = 8 * 2**30
STATE_BYTES = 2 * 2**30
TRIALS = 1_000_000
CASES = 1_000

SCENARIO_BYTES = 256 * 2**10
SETTINGS_BYTES = 8 * 2**20
FILTER_SOURCE_BYTES = 4 * 2**20
ELEMENTS_BYTES = 128 * 2**20
RECORD_BYTES = 256 * 2**20
TABLE_BYTES = 2**30

# Reading a clock record takes about 200 bytes of memory for each line, and 125 for each cell.
RECORD_LINES = 5_200_000  # the longest run, at one reading a second
RECORD_CELLS = 8_000_000
RECORD_COLUMNS = 1_000
RECORD_LINE_LENGTH = 20_000
RECORD_NOTES = 50_000  # distinct comments, and lines above or below the rows

# Tables of measurements compress 3 to 20 times. An archive that compresses far better could exhaust the memory.
PACKING_RATIO = 100

NESTING_DEPTH = 20  # of YAML, JSON and dotted keys
INTEGER_DIGITS = 30
YAML_ALIASES = 200
YAML_VALUES = 50_000

# An offset of more than a second from system time means a wrong unit, and is beyond the filters' precision.
MEASUREMENT_NS = 1e9
