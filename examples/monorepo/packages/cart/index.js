import { format } from "../money/index.js";

/** @param {number[]} prices */
export const total = (prices) =>
  format(prices.reduce((sum, price) => sum + price, 0));
