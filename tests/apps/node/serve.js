// Three users' requests overlap, and each writes before and after it waits.
const db = require("better-sqlite3")("app.db");
const as = require("./afterlook")(db);
const sell = db.prepare("INSERT INTO sale(seller) VALUES(?)");
const sellAndTell = db.prepare("INSERT INTO sale(seller) VALUES(?) RETURNING id");

for (const user of ["ann", "ben", "cyd"]) {
  as(user, "POST /sell", async () => {
    const first = sell.run(user).lastInsertRowid;
    await new Promise(setImmediate);
    if (sellAndTell.get(user).id !== first + 3) throw new Error("a label disturbed the row ids");
    await new Promise(setImmediate);
    db.transaction(() => sell.run(user))();
  });
}
