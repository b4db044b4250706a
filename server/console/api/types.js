// The shapes of the server's JSON.

/**
 * @typedef {{name: string, type: string, nullable: boolean}} Column
 * @typedef {Record<string, unknown>} Row
 * @typedef {{message: string} | {columns: Column[], rows: Row[]}} StatementResult
 */

/**
 * @typedef {object} Stream
 * @property {string} name
 * @property {string} sql
 * @property {Column[]} columns
 * @property {number} partitions
 * @property {number} accepted
 * @property {number} rejected
 * @property {string | null} watermark
 * @property {boolean} finished
 * @property {boolean} paused
 * @property {string} detail The state of its connector, if it has one.
 */

/**
 * @typedef {object} Query
 * @property {string} name
 * @property {string} sql
 * @property {Column[]} columns
 * @property {string[]} streams
 * @property {"running" | "finished" | "faulted" | "suspended"} state
 * @property {boolean} paused If so, its `state` is "suspended".
 * @property {string} detail What it waits for, or its fault.
 * @property {number} rows
 * @property {number} late
 * @property {number} failed
 * @property {string | null} watermark
 * @property {string | null} next_close
 */

/** @typedef {{node: string, host: string, slots: number, tasks: number, is_this: boolean}} ClusterNode */

export {};
