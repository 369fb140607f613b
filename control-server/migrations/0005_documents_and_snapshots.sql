-- By entry: each file that has been open in the editor. By entry and revision: the typing that no version holds yet.
CREATE TABLE documents (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE operations (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By snapshot: its description, and its tree.
CREATE TABLE snapshots (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE trees (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By content: how many snapshots hold it.
CREATE TABLE pins (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
