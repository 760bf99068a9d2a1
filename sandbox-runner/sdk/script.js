// Makes a shell's script of a tagged template.
//
// No value is ever part of the script's text. Each is an argument, and the script names a variable that holds it. So
// even where the quotes around it are misread, a value can be split into words but is never run.

/**
 * @param {readonly string[]} pieces As they were written.
 * @param {string[][]} values Each is any number of words.
 * @returns {{ script: string, words: string[] }}
 */
export function scriptOf(pieces, values) {
  /** @type {string[]} */
  const words = [];
  let text = "";
  pieces.forEach((piece, index) => {
    // These two escapes are the template's own. Any other is the shell's.
    text += piece.replace(/\\(`|\$\{|[^])/g, (escape, what) => what === "`" || what === "${" ? what : escape);
    const names = (values[index] ?? []).map((word) => `\${towline_${words.push(word)}}`);
    if (names.length === 0) return;
    const quoting = quotingAtEndOf(text);
    if (quoting === "verbatim") throw new TypeError("a value cannot stand in a here-document whose name is quoted");
    if (quoting === '"') text += names.join(" ");
    else if (quoting === "'") text += `'"${names.join(" ")}"'`;
    else text += names.map((name) => `"${name}"`).join(" ");
  });
  const assignments = words.map((_, index) => `towline_${index + 1}=\${${index + 1}}`);
  // On the script's own first line, so that the shell's messages count lines as its author does.
  return { script: words.length > 0 ? `${assignments.join(" ")}; set --; ${text}` : text, words };
}

/**
 * @param {string} script
 * @returns {"'" | '"' | "verbatim" | "none"}
 */
function quotingAtEndOf(script) {
  /** @type {string[]} */
  const open = [];
  /** @type {{ end: string, isQuoted: boolean } | undefined} */
  let document;
  for (let at = 0; at < script.length; at++) {
    const character = script[at], inside = open.at(-1);
    if (inside === "'" || inside === "#") {
      if (character === (inside === "#" ? "\n" : "'")) open.pop();
    } else if (character === "\\") at++;
    else if (character === (inside === "(" ? ")" : inside)) open.pop();
    else if (character === "`") open.push("`");
    else if (character === "(" && (inside !== '"' || script[at - 1] === "$")) open.push("(");
    else if (inside === '"') continue;
    else if (character === "'" || character === '"') open.push(character);
    else if (character === "#" && /^$|[\s;]/.test(script[at - 1] ?? "")) open.push("#");
    else if (character === "<" && script[at - 1] !== "<") {
      const [, quote, end] = /^<<-? *(["'\\]?)([a-z_]\w*)/i.exec(script.slice(at)) ?? [];
      if (end) document = { end, isQuoted: quote !== "" };
    } else if (character === "\n" && document) {
      const end = new RegExp(`\\n\\t*${document.end}(?=\\n)`).exec(script.slice(at));
      if (!end) return document.isQuoted ? "verbatim" : '"';
      at += end.index + end[0].length - 1;
      document = undefined;
    }
  }
  const inside = open.at(-1);
  return inside === "'" || inside === '"' ? inside : "none";
}
