/** @param {string} title */
export const slug = (title) => title.toLowerCase().replace(/\W+/g, "-");
