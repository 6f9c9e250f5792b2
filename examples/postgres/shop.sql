CREATE TABLE products (id int PRIMARY KEY, price int);
INSERT INTO products VALUES (1, 10), (2, 20);
CREATE PUBLICATION larder FOR TABLE products;
