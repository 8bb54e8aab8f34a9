"""What columns are called. Each pattern is for the whole of a `Column.words`."""

ENTITY = (
    "(gene|probe ?(set)?|transcript|protein|peptide|otu|taxon|tax|feature|sample|subject|patient"
    "|participant|respondent|person|student|user|customer|visitor|session|item|movie|film|book|song"
    "|track|artist|page|product|order|invoice|store|station|site|plot|well|cell|barcode|spot"
    "|accession|case|record|obs|observation|run|trial|frame|scan|pixel|doc|document|word|term|node"
    "|serial|row|col)"
)
ID = (
    rf"(.+ )?(id|identifier)|id .*[a-z]|{ENTITY} ?(id|no|nr|num|number|code|key|index|idx)"
    r"|(.+ )?entrez.*|(zip|post|postal) ?code|fips|pmid|seqn|unnamed 0"
)
SERIAL = r"index|idx|(s[rl]? )?no|nr|group|num|number|key|code|rank|row ?names?|[cefiprsu]id|zip"
KEY = (
    rf"{ID}|{ENTITY}( name| symbol)?|[uipc]id|i|j|column|variable|source|target|from|to|src|dst"
    "|isbn|asin|sku"
)
CLASS = "class|label|target|cluster|group|batch"
VALUE = r"(.+ )?(rating|counts?|value|n|x|weight|score|plays|expression|abundance|quantity|freq)"
MEASURE = (
    "(.+ )?(age|height|weight|mass|length|width|size|area|volume|dose|counts?|price|cost|income"
    "|score|temp|temperature|pressure|speed|conc|concentration|population|amount|total|rate|level)"
    "( .+)?"
)

DATE = r"(?!.*to date)(.+ )?(date|datetime|time ?stamp|datum|fecha|m?jd)( .+)?"
TIME = r"(.+ )?(time|ts|epoch|day|week|month|period|yyyymm|created|updated)( .+)?|.+ at"
YEAR = "year|yr|yyyy|jahr|ann[eé]e|a[nñ]o"
CALENDAR = {"month|mo|mm": (1, 12), "day|dy|dd": (1, 31), "hour|hr|hh": (0, 24), "minute": (0, 59)}
CALENDAR |= {"quarter": (1, 4), "week": (0, 53), "doy|day of year": (0, 366)}

_UNIT = r"(nm|um|µm|cm 1|1 cm|ppm|[km]?hz|k?e ?v|deg|m|cm|s|sec|ms|min|h)"
SPECTRAL = (
    r"(wave ?lengths?|wave ?numbers?|lambda|λ|wl|wvl|wellenlänge|(raman|chemical) ?shift|m ?z"
    rf"|(2|two) ?(theta|θ)|(binding|kinetic|photon) energy)( {_UNIT})?|nm|cm 1|1 cm"
)
AXIS = (
    r"(t|(elapsed |retention )?time( ?(stamp|point|step))?|rt|seconds?|minutes?|hours?|days?|weeks?"
    rf"|months?|step|cycle|channel|band|bin|freq|frequency|pos|position)( {_UNIT})?|ppm|hz|k?e ?v"
)

SEQUENCE = ".*(gene|transcript|target|contig|ensembl|symbol).*"
FEATURE_LENGTH = r"(gene|transcript|tx|exon|exonic|cds|feature|contig|eff|effective) ?len(gth)?"
CHROMOSOME = r"(chr|chro?m|chromosome|seq ?names?|contig|scaffold)( name| no)?"
CHROMOSOME_CELL = r"(?i)(chr|scaffold|contig)\w[\w.]*|N[CTW]_[\d.]+"
_LOCUS = r"((chr|chro?m|tx|gene|transcript|peak|bin|region|window|loc) ?)?{}( ?(pos|position|bp))?"
START, END = _LOCUS.format("(start|begin)"), _LOCUS.format("(end|stop)")
ON_GENOME = rf"{CHROMOSOME}|{START}|{END}|pos|position|bp|map ?info|c ?m|strand|length|width|summit"
# The rows, or columns, that count the reads which belong to no gene.
_UNASSIGNED = "no_feature", "too_low_aQual", "not_aligned", "alignment_not_unique"
TALLIES = {*_UNASSIGNED, "N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
TALLIES |= {prefix + name for prefix in ("__", "X__") for name in (*_UNASSIGNED, "ambiguous")}

GLOBE = [rf"(decimal )?{name}( dd| deg)?" for name in ("lat(itude)?", "(lon|long|lng|longitude)")]
_PLACE = r"{0} ?(coord\w*|centroid|pos\w*)|(cent\w+|coord|pos|pixel) {0}|utm ?[{0}{1}]|{2}"
_PLANE = [
    _PLACE.format("x", "e", "easting|.+ col( .+)?"),
    _PLACE.format("y", "n", "northing|.+ row( .+)?"),
]
_PEAK = [rf"(row |average )?{name}( ?med)?" for name in ("m ?z", "(rt|retention time)")]
# What a group is, the names that must all be there, and those that then belong to it too.
GROUPS: list[tuple[str, list[str], list[str]]] = [
    ("coordinates", GLOBE, []),
    ("coordinates", _PLANE, []),
    ("coordinates", [CHROMOSOME], [ON_GENOME]),
    ("lengths", [FEATURE_LENGTH], ["len|length"]),
    ("the place of a peak", _PEAK, [r"(mz|rt) ?(min|max)|n ?peaks"]),
    ("a pedigree", ["fid", "iid"], ["pat|mat|sex|phenotype"]),
]
