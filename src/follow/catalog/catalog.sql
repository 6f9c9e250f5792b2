-- All that larder needs to know of the database, as one JSON value: see `Catalog`. It takes no lock on any table.
-- What came with Postgres 15 is read through to_jsonb, which gives null for a column that a version lacks.
WITH RECURSIVE
publication AS (
    SELECT xmin, * FROM pg_publication WHERE pubname = {publication}
),
roots AS (
    SELECT number, (
        SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE relname = ANY (names) AND relkind IN ('r', 'p', 'v', 'm', 'f')
            AND coalesce(nspname = ANY (schemas), nspname = 'public' OR pg_table_is_visible(c.oid))
        ORDER BY relname <> names[1], nspname <> schemas[1], NOT pg_table_is_visible(c.oid) LIMIT 1
    ) AS oid
    FROM jsonb_to_recordset({tables}) AS wanted (number int, schemas name[], names name[])
),
tree (number, oid, depth) AS (
    SELECT number, oid, 0 FROM roots
    UNION SELECT number, inhrelid, depth + 1 FROM tree JOIN pg_inherits ON inhparent = tree.oid
),
-- Each table, with itself and the partitioned tables that it is part of.
lineage (oid, ancestor) AS (
    SELECT oid, oid FROM tree
    UNION SELECT l.oid, inhparent FROM lineage l
        JOIN pg_class c ON c.oid = ancestor AND relispartition JOIN pg_inherits ON inhrelid = ancestor
),
listings AS (
    SELECT l.oid, jsonb_build_object(
        'id', r.oid::int8,
        'table', format('%s.%I', relnamespace::regnamespace, relname),
        'has_row_filter', to_jsonb(r) ->> 'prqual' IS NOT NULL,
        'columns', (
            SELECT array_agg(attname) FROM pg_attribute
            WHERE attrelid = prrelid AND to_jsonb(r) -> 'prattrs' @> to_jsonb(attnum)
        )
    ) AS listing
    FROM lineage l JOIN pg_class c ON c.oid = ancestor
        JOIN pg_publication_rel r ON prrelid = ancestor JOIN publication p ON p.oid = prpubid
    UNION ALL SELECT l.oid, jsonb_build_object('id', s.oid::int8)
    FROM lineage l JOIN pg_class c ON c.oid = ancestor
        JOIN {schema_listings} s ON pnnspid = relnamespace JOIN publication p ON p.oid = pnpubid
),
members AS (
    SELECT number, depth, c.oid, jsonb_build_object(
        'oid', c.oid::int8,
        'name', format('%s.%I', relnamespace::regnamespace, relname),
        'kind', relkind,
        'is_logged', relpersistence = 'p',
        'file', relfilenode::int8,
        -- CREATE TABLE ... PARTITION OF makes a table's columns along with its type. ATTACH changes them later.
        'was_attached', NOT EXISTS (
            SELECT FROM pg_attribute a JOIN pg_type t ON t.oid = reltype
            WHERE attrelid = c.oid AND attnum > 0 AND a.xmin = t.xmin AND a.cmin = t.cmin
        ),
        'has_full_identity', relreplident = 'f',
        'identity', ARRAY (
            SELECT attname FROM pg_index
                JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[:indnkeyatts - 1])
            WHERE indrelid = c.oid AND indisvalid AND indimmediate
                AND CASE relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END
        ),
        'listings', coalesce(listed.listings, '[]')
    ) AS member
    FROM tree JOIN pg_class c ON c.oid = tree.oid
        LEFT JOIN (SELECT oid, jsonb_agg(listing) AS listings FROM listings GROUP BY oid) listed ON listed.oid = c.oid
)
SELECT jsonb_build_object(
    'publication', (
        SELECT jsonb_build_object(
            'version', format('%s %s', oid, xmin),
            'has_all_tables', puballtables,
            'has_all_changes', pubinsert AND pubupdate AND pubdelete AND pubtruncate,
            'is_via_root', pubviaroot
        ) FROM publication
    ),
    'tables', ARRAY (
        SELECT (
            SELECT jsonb_build_object(
                'schema', nspname,
                'name', relname,
                'ancestors', ARRAY (SELECT ancestor::int8 FROM lineage l WHERE l.oid = c.oid),
                'members', ARRAY (SELECT member FROM members m WHERE m.number = roots.number ORDER BY depth, m.oid),
                'columns', ARRAY (
                    SELECT jsonb_build_object(
                        'name', attname, 'number', attnum, 'type', atttypid::int8, 'version', xmin::text,
                        'is_generated', attgenerated <> ''
                    ) FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum
                )
            ) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace WHERE c.oid = roots.oid
        ) FROM roots ORDER BY number
    )
)
