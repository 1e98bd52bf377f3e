CREATE TABLE IF NOT EXISTS dewdrop_tags (
    tag      INTEGER NOT NULL, -- a hash of the index, the tag's name and its value
    position INTEGER NOT NULL,
    PRIMARY KEY (tag, position)
) WITHOUT ROWID;

-- An index has the events up to `complete`, and those after `gap_end` up to `tagged_to`.
CREATE TABLE IF NOT EXISTS dewdrop_tag_indexes (
    id        INTEGER PRIMARY KEY,
    complete  INTEGER NOT NULL,
    gap_end   INTEGER NOT NULL,
    tagged_to INTEGER NOT NULL
);
