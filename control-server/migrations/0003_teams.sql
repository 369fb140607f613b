-- The dashboard's rows stand under the share id of all ones. Secrets in them are encrypted, or kept only as digests.

-- Each by its own id.
CREATE TABLE people (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE accounts (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE teams (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE team_shares (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By the digest of the secret: invitations; and sessions, API tokens and sign-in links.
CREATE TABLE invitations (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
CREATE TABLE passes (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- One row: the clouds' apps and the administrator's settings.
CREATE TABLE setup (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));

-- By number.
CREATE TABLE audit (share BYTEA NOT NULL, id BYTEA NOT NULL, record BYTEA NOT NULL, PRIMARY KEY (share, id));
