"""The tables of a site database. docs/reference/stored-files.md describes them."""

APPLICATION_ID = 0x454C5349  # "ELSI"
FORMAT_VERSION = 2

# Matches the points whose flags usually invalidate them. A query must repeat it to use its index.
SUSPECT_POINT_CLAUSE = "({})".format(
    " OR ".join(
        [
            *(
                f"instr(flags || later_flags, '{flag}')"
                for flag in (
                    *("instrument_fault", "device_fault", "check_failed", "drift"),
                    *("may_have_moved", "clipped", "folded", "truncated", "unmeasured"),
                    *("composition_failed", "saturated", "cut_off"),
                )
            ),
            "instr(flags || later_flags, 'carry_over') AND NOT instr(flags, 'not_found')",
        ]
    )
)

FORMAT_2_STATEMENTS = (
    """CREATE TABLE edit (
    id INTEGER PRIMARY KEY,
    cycle INTEGER NOT NULL,
    channel TEXT NOT NULL,
    hash TEXT NOT NULL,
    json TEXT NOT NULL,
    UNIQUE (cycle, channel, hash)
)""",
    "CREATE INDEX edit_by_hash ON edit (hash)",
    """CREATE TABLE source (
    id INTEGER PRIMARY KEY,
    cycle INTEGER NOT NULL,
    path BLOB NOT NULL,
    is_anchored INTEGER NOT NULL,
    UNIQUE (cycle, path)
)""",
    "CREATE TABLE samples (cycle INTEGER PRIMARY KEY, sha256 TEXT NOT NULL)",
    "CREATE INDEX samples_by_hash ON samples (sha256)",
    "ALTER TABLE point ADD COLUMN upper_limit REAL",
    "ALTER TABLE point ADD COLUMN min_limit REAL",
    "ALTER TABLE point ADD COLUMN max_limit REAL",
    "ALTER TABLE point ADD COLUMN later_flags TEXT NOT NULL DEFAULT ''",
    "DROP INDEX IF EXISTS point_by_level",
    # It covers every column, as a lookup in the table would double the time to read a trend.
    "CREATE INDEX point_by_level ON point "
    "(series, level, time_s, value, flags, later_flags, upper_limit, min_limit, max_limit)",
    f"CREATE INDEX point_suspect ON point (series, time_s) WHERE {SUSPECT_POINT_CLAUSE}",
    """CREATE TABLE validity_log (
    id INTEGER PRIMARY KEY,
    json TEXT NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    overrides TEXT NOT NULL
)""",
    """CREATE TABLE variables (
    cycle INTEGER NOT NULL,
    processing INTEGER NOT NULL,
    json TEXT NOT NULL,
    PRIMARY KEY (cycle, processing)
) WITHOUT ROWID""",
    """CREATE TABLE summary (
    cycle INTEGER NOT NULL,
    processing INTEGER NOT NULL,
    json TEXT NOT NULL,
    PRIMARY KEY (cycle, processing)
)""",
    "CREATE INDEX cycle_standard ON cycle (time_s) WHERE kind = 'standard'",
    "CREATE TABLE stated_zone (cycle INTEGER PRIMARY KEY)",
    "CREATE TABLE publication (cycle INTEGER PRIMARY KEY, revision INTEGER NOT NULL, digest TEXT)",
    """CREATE TABLE checkpoint (
    place TEXT NOT NULL,
    time_s REAL NOT NULL,
    json BLOB NOT NULL,
    PRIMARY KEY (place, time_s)
)""",
    """CREATE TABLE flagged_span (
    place TEXT NOT NULL,
    compounds TEXT NOT NULL,
    start_s REAL NOT NULL,
    end_s REAL NOT NULL,
    flag TEXT NOT NULL,
    cause_s REAL NOT NULL
)""",
    "CREATE INDEX flagged_span_by_cause ON flagged_span (cause_s)",
    "CREATE INDEX processing_by_streams ON processing (json_extract(json, '$.streams'))",
    """CREATE TABLE uplink_deployment (
    serial TEXT NOT NULL,
    deployment INTEGER NOT NULL,
    file BLOB,
    heartbeat TEXT,
    received_s REAL,
    pending_s REAL,
    UNIQUE (serial, deployment)
)""",
    "CREATE INDEX uplink_pending ON uplink_deployment (pending_s) WHERE pending_s IS NOT NULL",
    """CREATE TABLE uplink_part (
    serial TEXT NOT NULL,
    body TEXT NOT NULL,
    part INTEGER NOT NULL,
    payload BLOB NOT NULL,
    UNIQUE (serial, body, part)
)""",
    """CREATE TABLE uplink_record (
    serial TEXT NOT NULL,
    deployment INTEGER NOT NULL,
    number INTEGER NOT NULL,
    first_number INTEGER NOT NULL,
    synced INTEGER NOT NULL,
    record BLOB NOT NULL
)""",
    "CREATE INDEX uplink_record_by_number ON uplink_record (serial, deployment, number)",
)

SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE fact (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE place (name TEXT PRIMARY KEY, distance_m REAL, memory TEXT NOT NULL DEFAULT '{{}}');
CREATE TABLE processing (id INTEGER PRIMARY KEY, digest TEXT NOT NULL UNIQUE, json TEXT NOT NULL);
CREATE TABLE cycle (
    id INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    time_s REAL NOT NULL,
    utc_offset_s INTEGER NOT NULL,
    place TEXT NOT NULL,
    source TEXT NOT NULL,
    kind TEXT NOT NULL,
    status TEXT NOT NULL,
    count INTEGER NOT NULL,
    note TEXT NOT NULL,
    time_doubt TEXT NOT NULL,
    processing INTEGER
);
CREATE INDEX cycle_by_time ON cycle (time_s);
CREATE INDEX cycle_by_place ON cycle (place, time_s);
CREATE TABLE raw (cycle INTEGER PRIMARY KEY, kind TEXT NOT NULL, data BLOB NOT NULL);
CREATE TABLE result (
    cycle INTEGER NOT NULL,
    processing INTEGER NOT NULL,
    json BLOB NOT NULL,
    sketch BLOB NOT NULL,
    PRIMARY KEY (cycle, processing)
);
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    place TEXT NOT NULL,
    kind TEXT NOT NULL,
    compound TEXT NOT NULL,
    figure TEXT NOT NULL,
    unit TEXT NOT NULL,
    low REAL,
    high REAL,
    UNIQUE (place, kind, compound, figure, unit)
);
CREATE TABLE point (
    cycle INTEGER NOT NULL,
    series INTEGER NOT NULL,
    time_s REAL NOT NULL,
    value REAL,
    flags TEXT NOT NULL,
    level INTEGER NOT NULL,
    PRIMARY KEY (cycle, series)
) WITHOUT ROWID;
CREATE TABLE alarm (
    id INTEGER PRIMARY KEY,
    place TEXT NOT NULL,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    raised_s REAL NOT NULL,
    message TEXT NOT NULL,
    utc_offset_s INTEGER NOT NULL,
    cycle INTEGER,
    cleared_s REAL,
    is_superseded INTEGER NOT NULL DEFAULT 0,
    UNIQUE (raised_s, place, kind, subject, message)
);
CREATE INDEX alarm_open ON alarm (place) WHERE cleared_s IS NULL AND NOT is_superseded;
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    place TEXT NOT NULL,
    kind TEXT NOT NULL,
    json TEXT NOT NULL
);
CREATE INDEX outbox_by_kind ON outbox (kind, place);
{";".join(FORMAT_2_STATEMENTS)};
COMMIT;
"""
