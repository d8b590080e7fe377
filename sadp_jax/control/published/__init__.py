"""The algorithm of Osinenko, Göhrt, Devadze and Streif (2017), as `docs/method.md` reads it."""
