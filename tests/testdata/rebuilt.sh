#!/bin/sh
# Makes the sample, in the directory given, whose name is recorded in it. It needs the tools of the first release on PATH.
set -eu
mkdir "$1"
cd "$1"
sqlite3 app.db "PRAGMA page_size=512; CREATE TABLE u(id INTEGER PRIMARY KEY, name TEXT, phone TEXT); CREATE INDEX by_name ON u(name);
	INSERT INTO u VALUES(1,'a','p1'),(2,'b','p2')"
ctlfile init app.db
auditw --user ann -- sqlite3 app.db "UPDATE u SET name='x'"
auditw --user carol -- sqlite3 app.db "UPDATE u SET name='y' WHERE id=2"
auditw --user bob -- sqlite3 app.db "BEGIN; CREATE TABLE n(id integer NOT NULL PRIMARY KEY, title text); INSERT INTO n SELECT id, name FROM u;
	DROP TABLE u; ALTER TABLE n RENAME TO u; CREATE INDEX by_name ON u(title); COMMIT"
auditw --user carol -- sqlite3 app.db "INSERT INTO u VALUES(3,'late')"
rm -r .afterlook/*.lock .afterlook/requests
