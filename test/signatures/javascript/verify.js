// Verifies a request with a vendor's own library, and prints true or false.
//
//   node verify.js VENDOR SECRET SIGNATURE < body
import { buffer } from "node:stream/consumers";

/** @type {Record<string, (secret: string, signature: string, body: Buffer) => Promise<boolean>>} */
const verifiers = {
  async github(secret, signature, body) {
    const { verify } = await import("@octokit/webhooks-methods");
    return verify(secret, body.toString(), signature);
  },
  async stripe(secret, signature, body) {
    const { default: Stripe } = await import("stripe");
    try {
      Stripe.webhooks.constructEvent(body, signature, secret);
      return true;
    } catch (error) {
      if (error instanceof Stripe.errors.StripeSignatureVerificationError) return false;
      throw error;
    }
  },
};

const [vendor, secret, signature] = process.argv.slice(2);
console.log(await verifiers[vendor](secret, signature, await buffer(process.stdin)));
