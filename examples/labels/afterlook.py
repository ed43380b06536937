"""Django middleware that labels each write with the request's user.

Copy this file into your project, and add "afterlook.Labels" to MIDDLEWARE
after AuthenticationMiddleware.
"""
import re
from contextlib import nullcontext

from django.db import connection, transaction

WRITE = re.compile(r"(\s|/\*.*?\*/)*(WITH\b.*\b)?(INSERT|UPDATE|DELETE|REPLACE)\b", re.I | re.S)


class Labels:
    def __init__(self, get_response):
        self.get_response = get_response
        with connection.cursor() as cursor:
            cursor.execute("CREATE TABLE IF NOT EXISTS afterlook_context(id INTEGER PRIMARY KEY, user TEXT, program TEXT)")

    def __call__(self, request):
        busy = False  # finding the user may itself write, to the session

        def labelled(execute, sql, params, many, context):
            nonlocal busy
            cursor = context["cursor"]
            for name in "fetchone", "fetchall":
                vars(cursor).pop(name, None)
            if busy or not WRITE.match(sql):
                return execute(sql, params, many, context)
            busy = True
            try:
                user = request.user.get_username() or "anonymous"
            finally:
                busy = False
            # A label counts only in the transaction of the write, so autocommit needs one around both.
            with transaction.atomic() if connection.get_autocommit() else nullcontext():
                db = connection.connection
                db.execute("INSERT INTO afterlook_context(user, program) VALUES(?, ?)", (user, f"{request.method} {request.path}"))
                db.execute("DELETE FROM afterlook_context WHERE id < last_insert_rowid()")
                result = execute(sql, params, many, context)
                if cursor.description:  # SQLite cannot commit until the rows of RETURNING are read
                    rows = iter(cursor.fetchall())
                    cursor.fetchone, cursor.fetchall = lambda: next(rows, None), lambda: list(rows)
                return result

        with connection.execute_wrapper(labelled):
            return self.get_response(request)
