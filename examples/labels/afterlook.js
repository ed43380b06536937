// Labels each better-sqlite3 write with the request's user.
//
//   const as = require("./afterlook")(db);  // before any statement is prepared
//   app.use((req, res, next) => as(req.user?.name ?? "anonymous", `${req.method} ${req.path}`, next));
const { AsyncLocalStorage } = require("node:async_hooks");

const WRITE = /^(\s|\/\*.*?\*\/)*(WITH\b.*\b)?(INSERT|UPDATE|DELETE|REPLACE)\b/is;

module.exports = (db) => {
  db.exec("CREATE TABLE IF NOT EXISTS afterlook_context(id INTEGER PRIMARY KEY, user TEXT, program TEXT)");
  const request = new AsyncLocalStorage();
  const add = db.prepare("INSERT INTO afterlook_context(user, program) VALUES(?, ?)");
  const trim = db.prepare("DELETE FROM afterlook_context WHERE id < last_insert_rowid()");

  // A label counts only in the transaction of the write, so a lone statement needs one around both.
  const write = (label, run) => (add.run(label), trim.run(), run());
  const writeAlone = db.transaction(write);
  const labelled = (run) => {
    const label = request.getStore();
    return label ? (db.inTransaction ? write : writeAlone)(label, run) : run();
  };

  const prepare = db.prepare.bind(db);
  db.prepare = (sql) => {
    const statement = prepare(sql);
    for (const name of WRITE.test(sql) && !statement.readonly ? ["run", "get", "all"] : []) {
      const method = statement[name].bind(statement);
      statement[name] = (...values) => labelled(() => method(...values));
    }
    return statement;
  };
  return (user, program, work) => request.run([user, program], work);
};
